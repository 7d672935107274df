// Package field reads the struct tags of configuration types, so that the
// loader and the schema generator cannot disagree about what a file may hold.
package field

import (
	"encoding"
	"reflect"
	"slices"
	"strings"
)

// Field is one key of a block.
type Field struct {
	Key  string
	Type reflect.Type
	// Index leads from the block's struct to the field, through inline structs.
	Index []int
	// Owner is the struct that declares the field, under the name GoName.
	Owner  reflect.Type
	GoName string
	// IsPath marks a file name, which is relative to the configuration file.
	IsPath bool
}

// Of lists the keys of a struct type in the order declared. A field without a
// yaml tag is no key: nothing becomes a setting by accident.
func Of(t reflect.Type) []Field {
	var fields []Field
	for i := range t.NumField() {
		f := t.Field(i)
		key, options, _ := strings.Cut(f.Tag.Get("yaml"), ",")
		switch {
		case slices.Contains(strings.Split(options, ","), "inline"):
			inner := f.Type
			if inner.Kind() == reflect.Pointer {
				inner = inner.Elem()
			}
			for _, sub := range Of(inner) {
				sub.Index = append([]int{i}, sub.Index...)
				fields = append(fields, sub)
			}
		case key != "" && key != "-" && f.IsExported():
			fields = append(fields, Field{
				Key: key, Type: f.Type, Index: []int{i},
				Owner: t, GoName: f.Name, IsPath: f.Tag.Get("config") == "path",
			})
		}
	}
	return fields
}

// IsText reports whether t reads itself from a single value. A struct that
// does, and has keys too, may be written either way.
func IsText(t reflect.Type) bool {
	return reflect.PointerTo(t).Implements(reflect.TypeFor[encoding.TextUnmarshaler]())
}
