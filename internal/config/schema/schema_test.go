package schema

import (
	"encoding/json"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"
)

type mode string

type common struct {
	// Leeway allows for clocks
	// that differ.
	Leeway time.Duration `yaml:"leeway"`
}

type rule struct {
	Path  string `yaml:"path"` // A URL pattern.
	Below []rule `yaml:"below"`
}

type sample struct {
	common `yaml:",inline"`
	// CertFile and KeyFile turn on TLS.
	CertFile string `yaml:"cert_file"`
	KeyFile  string `yaml:"key_file"`
	// Default applies last.
	Default *rule           `yaml:"default"`
	Mode    mode            `yaml:"mode"`
	Limits  map[string]uint `yaml:"limits"`
	Extra   any             `yaml:"extra"`
	Hook    func()          `yaml:"-"`
}

func TestGenerate(t *testing.T) {
	out, err := Generate(&sample{}, Options{
		Title: "Sample", Root: "../../..",
		Required: map[reflect.Type][]string{reflect.TypeFor[rule](): {"path"}},
		Enums:    map[reflect.Type][]string{reflect.TypeFor[mode](): {"enforce", "shadow"}},
	})
	if err != nil {
		t.Fatal(err)
	}
	env, _ := json.Marshal(object{"type": "string", "pattern": envPattern})
	duration, _ := json.Marshal(object{"type": "string", "pattern": durationPattern})
	expected := strings.NewReplacer("ENV", string(env), "DURATION", string(duration),
		"TEXT", `"type": ["string", "number"]`, "RULE", `{"$ref": "#/definitions/schema.rule"}`).Replace(`{
	"$schema": "http://json-schema.org/draft-07/schema#", "title": "Sample", "type": "object", "additionalProperties": false,
	"properties": {
		"leeway": {"anyOf": [DURATION, {"const": 0}, ENV], "description": "leeway allows for clocks that differ."},
		"cert_file": {TEXT, "description": "cert_file and key_file turn on TLS."},
		"key_file": {TEXT, "description": "cert_file and key_file turn on TLS."},
		"default": {"allOf": [RULE], "description": "default applies last."},
		"mode": {"anyOf": [{"enum": ["enforce", "shadow"]}, ENV]},
		"limits": {"type": "object", "additionalProperties": {"anyOf": [{"type": "integer", "minimum": 0}, ENV]}},
		"extra": {}
	},
	"definitions": {"schema.rule": {"type": "object", "additionalProperties": false, "required": ["path"], "properties": {
		"path": {TEXT, "description": "A URL pattern."},
		"below": {"anyOf": [{"type": "array", "items": RULE}, RULE]}
	}}}}`)
	var got, want any
	if err := json.Unmarshal(out, &got); err != nil {
		t.Fatal(err)
	}
	if err := json.Unmarshal([]byte(expected), &want); err != nil {
		t.Fatal(err)
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %s\nwant %s", out, expected)
	}
}

func TestDurationPatternAgreesWithGo(t *testing.T) {
	pattern := regexp.MustCompile(durationPattern)
	for _, text := range []string{"0", "30s", "1h30m", ".5h", "-1s", "1.s", "30", "1d", "s", "", "30 s"} {
		if _, err := time.ParseDuration(text); pattern.MatchString(text) != (err == nil) {
			t.Errorf("%q: pattern says %v, Go says %v", text, pattern.MatchString(text), err)
		}
	}
}

func TestRefusals(t *testing.T) {
	type hooked struct {
		Hook func() `yaml:"hook"`
	}
	for want, c := range map[string]struct {
		v    any
		opts Options
	}{
		"hook: a file cannot set": {hooked{}, Options{Root: "../../.."}},
		"not a struct":            {"", Options{Root: "../../.."}},
		"module's directory":      {sample{}, Options{Root: "."}},
		`no key "pth"`:            {rule{}, Options{Root: "../../..", Required: map[reflect.Type][]string{reflect.TypeFor[rule](): {"pth"}}}},
	} {
		if _, err := Generate(c.v, c.opts); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
