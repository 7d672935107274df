package config

import (
	"reflect"
	"strconv"
	"strings"

	"example.com/tokengate/internal/config/field"
)

type decoder struct {
	*report
	dir    string
	expand bool
	// expanded counts the bytes that the environment has added.
	expanded int
	fields   map[reflect.Type][]field.Field
}

// place is the setting being decoded.
type place struct {
	path   string
	line   int
	isPath bool
}

func (p place) key(e entry) place {
	if p.path != "" {
		p.path += "."
	}
	return place{p.path + printable(e.key), e.line, p.isPath}
}

func (p place) index(i, line int) place {
	return place{p.path + "[" + strconv.Itoa(i) + "]", line, p.isPath}
}

func (d *decoder) fail(at place, format string, args ...any) {
	d.add(at.line, at.path, format, args...)
}

func (d *decoder) decode(n *node, v reflect.Value, at place) {
	t := v.Type()
	switch kind := t.Kind(); {
	case n.kind == badNode:
	case kind == reflect.Interface && t.NumMethod() == 0:
		d.decodeAny(n, v, at)
	case n.kind == nullNode:
		// Read as "not set", a forgotten value would lift a restriction.
		d.fail(at, "has no value; give it one or remove it%s", emptyHint(t))
	case kind == reflect.Pointer:
		// A copy, because defaults may be shared with other configurations.
		fresh := reflect.New(t.Elem())
		if !v.IsNil() {
			fresh.Elem().Set(v.Elem())
		}
		d.decode(n, fresh.Elem(), at)
		v.Set(fresh)
	case kind == reflect.Struct && n.kind == blockNode && (len(d.fieldsOf(t)) > 0 || !field.IsText(t)):
		d.decodeStruct(n, v, at)
	case field.IsText(t):
		d.decodeScalar(n, v, at)
	case kind == reflect.Map && n.kind == blockNode:
		d.decodeMap(n, v, at)
	case kind == reflect.Struct, kind == reflect.Map:
		d.fail(at, "must be a block of keys (key: value, with a space after the colon), not %s", n.kind)
	case kind == reflect.Slice && t.Elem().Kind() != reflect.Uint8:
		d.decodeList(n, v, at)
	default:
		d.decodeScalar(n, v, at)
	}
}

func emptyHint(t reflect.Type) string {
	switch t.Kind() {
	case reflect.Slice:
		return " (an empty list is written [])"
	case reflect.Struct, reflect.Map:
		return " (the keys of a block are indented below it)"
	}
	return ""
}

func (d *decoder) fieldsOf(t reflect.Type) []field.Field {
	fields, ok := d.fields[t]
	if !ok {
		if d.fields == nil {
			d.fields = map[reflect.Type][]field.Field{}
		}
		fields = field.Of(t)
		d.fields[t] = fields
	}
	return fields
}

func (d *decoder) decodeStruct(n *node, v reflect.Value, at place) {
	fields := d.fieldsOf(v.Type())
entries:
	for _, e := range n.entries {
		for _, f := range fields {
			if f.Key == e.key {
				child := at.key(e)
				child.isPath = f.IsPath
				d.decode(e.value, fieldValue(v, f.Index), child)
				continue entries
			}
		}
		d.add(e.line, at.path, "%s", unknownKey(e, fields))
	}
}

// fieldValue is FieldByIndex that allocates inline pointers on its way.
func fieldValue(v reflect.Value, index []int) reflect.Value {
	for _, i := range index {
		if v.Kind() == reflect.Pointer {
			if v.IsNil() {
				v.Set(reflect.New(v.Type().Elem()))
			}
			v = v.Elem()
		}
		v = v.Field(i)
	}
	return v
}

func (d *decoder) decodeMap(n *node, v reflect.Value, at place) {
	t := v.Type()
	if t.Key().Kind() != reflect.String {
		d.fail(at, "cannot be set from a file")
		return
	}
	m := reflect.MakeMapWithSize(t, len(n.entries))
	for key, value := range v.Seq2() {
		m.SetMapIndex(key, value)
	}
	for _, e := range n.entries {
		value := reflect.New(t.Elem()).Elem()
		d.decode(e.value, value, at.key(e))
		m.SetMapIndex(reflect.ValueOf(e.key).Convert(t.Key()), value)
	}
	v.Set(m)
}

func (d *decoder) decodeList(n *node, v reflect.Value, at place) {
	if n.kind != listNode {
		// One value stands for a list of one, unless it looks like several:
		// "a, b" in a list of revoked IDs would revoke neither.
		if n.plain && (n.folded || strings.Contains(n.text, ",") || strings.IndexAny(n.text, "-–—•") == 0) {
			d.fail(at, `is not a YAML list; write [a, b], or "- " before each entry, or put quotes around a single value`)
			return
		}
		v.Set(reflect.MakeSlice(v.Type(), 1, 1))
		d.decode(n, v.Index(0), at)
		return
	}
	v.Set(reflect.MakeSlice(v.Type(), len(n.entries), len(n.entries)))
	for i, e := range n.entries {
		d.decode(e.value, v.Index(i), at.index(i, e.line))
	}
}

// decodeAny gives the types that encoding/json would, but int64 for whole numbers.
func (d *decoder) decodeAny(n *node, v reflect.Value, at place) {
	var t reflect.Type
	switch n.kind {
	case listNode:
		t = reflect.TypeFor[[]any]()
	case blockNode:
		t = reflect.TypeFor[map[string]any]()
	case scalarNode:
		t = naturalType(n)
	default:
		v.SetZero()
		return
	}
	value := reflect.New(t).Elem()
	d.decode(n, value, at)
	v.Set(value)
}
