// Package schema derives a JSON Schema (draft 7, which editors support best)
// from a struct that package config loads. It reads descriptions from Go
// source, so it is for generators and tests, not for the shipped binary.
package schema

import (
	"bytes"
	"encoding/json"
	"fmt"
	"reflect"
	"strconv"
	"time"

	"example.com/tokengate/internal/config/field"
)

// Options adds what types and comments cannot say.
type Options struct {
	Title string
	// Root is the directory of the module's go.mod.
	Root string
	// Required lists, by struct type, the keys that a file must give.
	Required map[reflect.Type][]string
	// Enums lists the values of named string types.
	Enums map[reflect.Type][]string
}

type object = map[string]any

const (
	envPattern      = `\$\{[A-Za-z_][A-Za-z0-9_]*(:-[^{}]*)?\}`
	durationPattern = `^[-+]?(0|(([0-9]+\.?[0-9]*|\.[0-9]+)(ns|us|µs|ms|s|m|h))+)$`
)

// Generate returns the indented schema of v's type; equal input gives equal
// bytes. The schema allows the loader's shorthands: one value for a list, a
// number for text, and ${NAME} for any single value.
func Generate(v any, opts Options) ([]byte, error) {
	docs, err := newComments(opts.Root)
	if err != nil {
		return nil, err
	}
	g := generator{Options: opts, docs: docs, names: map[reflect.Type]string{}, definitions: object{}}
	t := reflect.TypeOf(v)
	if t != nil && t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	if t == nil || t.Kind() != reflect.Struct {
		return nil, fmt.Errorf("schema: %T is not a struct", v)
	}
	root, err := g.block(t)
	if err != nil {
		return nil, err
	}
	root["$schema"] = "http://json-schema.org/draft-07/schema#"
	if opts.Title != "" {
		root["title"] = opts.Title
	}
	if len(g.definitions) > 0 {
		root["definitions"] = g.definitions
	}
	var out bytes.Buffer
	enc := json.NewEncoder(&out)
	enc.SetEscapeHTML(false)
	enc.SetIndent("", "  ")
	err = enc.Encode(root)
	return out.Bytes(), err
}

type generator struct {
	Options
	docs        *comments
	names       map[reflect.Type]string
	definitions object
}

func anyOf(choices ...object) object { return object{"anyOf": choices} }

func orEnv(choices ...object) object {
	return anyOf(append(choices, object{"type": "string", "pattern": envPattern})...)
}

func (g *generator) of(t reflect.Type) (object, error) {
	text := object{"type": []string{"string", "number"}}
	zero := reflect.Zero(t)
	switch kind := t.Kind(); {
	case kind == reflect.Pointer:
		return g.of(t.Elem())
	case g.Enums[t] != nil:
		return orEnv(object{"enum": g.Enums[t]}), nil
	case t == reflect.TypeFor[time.Duration]():
		return orEnv(object{"type": "string", "pattern": durationPattern}, object{"const": 0}), nil
	case kind == reflect.Struct && field.IsText(t) && len(field.Of(t)) > 0:
		ref, err := g.reference(t)
		return anyOf(text, ref), err
	case field.IsText(t), kind == reflect.String, kind == reflect.Slice && t.Elem().Kind() == reflect.Uint8:
		return text, nil
	case kind == reflect.Struct:
		return g.reference(t)
	case kind == reflect.Slice:
		item, err := g.of(t.Elem())
		return anyOf(object{"type": "array", "items": item}, item), err
	case kind == reflect.Map && t.Key().Kind() == reflect.String:
		value, err := g.of(t.Elem())
		return object{"type": "object", "additionalProperties": value}, err
	case kind == reflect.Interface && t.NumMethod() == 0:
		return object{}, nil
	case kind == reflect.Bool:
		return orEnv(object{"type": "boolean"}), nil
	case zero.CanInt():
		return orEnv(object{"type": "integer"}), nil
	case zero.CanUint():
		return orEnv(object{"type": "integer", "minimum": 0}), nil
	case zero.CanFloat():
		return orEnv(object{"type": "number"}), nil
	}
	return nil, fmt.Errorf("a file cannot set a %s", t)
}

// reference defines a named struct once, which also ends recursion.
func (g *generator) reference(t reflect.Type) (object, error) {
	if t.Name() == "" {
		return g.block(t)
	}
	name, ok := g.names[t]
	if !ok {
		name = t.String()
		for i := 2; g.definitions[name] != nil; i++ {
			name = t.String() + strconv.Itoa(i)
		}
		g.names[t], g.definitions[name] = name, object{}
		block, err := g.block(t)
		if err != nil {
			return nil, err
		}
		g.definitions[name] = block
	}
	return object{"$ref": "#/definitions/" + name}, nil
}

func (g *generator) block(t reflect.Type) (object, error) {
	properties := object{}
	fields := field.Of(t)
	for _, f := range fields {
		property, err := g.of(f.Type)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", f.Key, err)
		}
		description, err := g.docs.describe(f, fields)
		if err != nil {
			return nil, err
		}
		if description != "" {
			// Draft 7 ignores whatever stands beside $ref.
			if property["$ref"] != nil {
				property = object{"allOf": []object{property}}
			}
			property["description"] = description
		}
		properties[f.Key] = property
	}
	block := object{"type": "object", "properties": properties, "additionalProperties": false}
	for _, key := range g.Required[t] {
		if properties[key] == nil {
			return nil, fmt.Errorf("%s has no key %q to require", t, key)
		}
		block["required"] = g.Required[t]
	}
	return block, nil
}
