package deploy

import (
	"bytes"
	"encoding/json"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"go.yaml.in/yaml/v3"

	"example.com/tokengate/internal/interop/tool"
)

var documented = regexp.MustCompile("(?s)```yaml (tokengate|issuer)\n(.*?)```")

// An outside validator holds every shipped and documented configuration to our
// schemas, so that no editor marks a good file as wrong.
func TestSchemas(t *testing.T) {
	schemas := map[string]*jsonschema.Schema{}
	for _, name := range []string{"tokengate", "issuer"} {
		var err error
		if schemas[name], err = jsonschema.NewCompiler().Compile(filepath.Join(tool.Root(), "schemas", name+".schema.json")); err != nil {
			t.Fatal(err)
		}
	}
	validate := func(schema, text string) error {
		// Not goccy/go-yaml, which unlike editors takes [role:Support] for a list of maps.
		var document any
		if err := yaml.Unmarshal([]byte(text), &document); err != nil {
			return err
		}
		converted, err := json.Marshal(document)
		if err != nil {
			return err
		}
		value, err := jsonschema.UnmarshalJSON(bytes.NewReader(converted))
		if err != nil {
			return err
		}
		return schemas[schema].Validate(value)
	}

	checked := map[string]int{}
	err := fs.WalkDir(os.DirFS(tool.Root()), ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if top, _, _ := strings.Cut(path, "/"); entry.IsDir() && top != "." && top != "docs" && top != "examples" && top != "packaging" {
			return fs.SkipDir
		}
		var found [][]string
		switch name := entry.Name(); {
		case name == "tokengate.yaml", name == "issuer.yaml":
			found = [][]string{{"", strings.TrimSuffix(name, ".yaml"), read(t, path)}}
		case strings.HasSuffix(name, ".md"):
			found = documented.FindAllStringSubmatch(read(t, path), -1)
		}
		for _, f := range found {
			checked[f[1]]++
			if err := validate(f[1], f[2]); err != nil {
				t.Errorf("%s: %v", path, err)
			}
		}
		return nil
	})
	if err != nil || checked["tokengate"] < 2 || checked["issuer"] < 2 {
		t.Errorf("checked only %v: %v", checked, err)
	}

	for _, c := range []struct{ schema, old, mistake, want string }{
		{"tokengate", "public_url:", "public_uri:", "public_uri"},
		{"tokengate", "proof: required", "proof: always", "/routes/0/proof"},
		{"tokengate", "allow_http: true", "allow_http: maybe", "/issuers/0/allow_http"},
		{"tokengate", "- url:", "- jwks_file:", "'url'"},
		{"issuer", "org_id:", "org_name:", "'org_id'"},
		{"issuer", "asset_tokens: {", "asset_tokens: {lifetime: soon, ", "lifetime"},
	} {
		err := validate(c.schema, replace(t, read(t, "examples/docker/"+c.schema+".yaml"), c.old, c.mistake))
		if err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%q: got %v, want a complaint about %s", c.mistake, err, c.want)
		}
	}
}
