// Package deploy checks the Kubernetes and Docker examples as far as that can
// be done without a cluster or an engine.
package deploy

import (
	"bytes"
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/goccy/go-yaml"

	"example.com/tokengate/internal/interop/tool"
)

// read returns a file of the checkout.
func read(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(tool.Root(), path))
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func write(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "config.yaml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// decode reads each document of text into the next of into.
func decode(t *testing.T, text string, into ...any) {
	t.Helper()
	decoder := yaml.NewDecoder(strings.NewReader(text))
	for _, document := range into {
		if err := decoder.Decode(document); err != nil {
			t.Fatal(err)
		}
	}
	if err := decoder.Decode(new(any)); !errors.Is(err, io.EOF) {
		t.Fatalf("want %d documents and no more: %v", len(into), err)
	}
}

func same[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

// Each file must pass as it is, and fail with one key misspelt.
func TestUpstreamTypesTakeTheFiles(t *testing.T) {
	upstream := filepath.Join(t.TempDir(), "upstream")
	build := exec.Command("go", "build", "-ldflags=-s -w", "-o", upstream, ".")
	build.Dir = "testdata/upstream"
	tool.Output(t, build)

	files := map[string]struct{ format, key string }{
		"kubernetes/sidecar.yaml":       {"kubernetes", "readinessProbe"},
		"kubernetes/extauthz.yaml":      {"kubernetes", "appProtocol"},
		"kubernetes/istio-policy.yaml":  {"kubernetes", "provider"},
		"kubernetes/envoy-gateway.yaml": {"kubernetes", "failOpen"},
		"kubernetes/istio-mesh.yaml":    {"mesh", "failOpen"},
		"docker/compose.yaml":           {"compose", "depends_on"},
	}
	manifests, _ := filepath.Glob(filepath.Join(tool.Root(), "examples/kubernetes/*.yaml"))
	same(t, "manifests that are checked", len(files)-1, len(manifests))
	for name, f := range files {
		check := func(text string) ([]byte, error) {
			cmd := exec.Command(upstream, f.format)
			cmd.Dir, cmd.Env = filepath.Join(tool.Root(), "examples", filepath.Dir(name)), []string{"FLEET_SECRET=secret"}
			cmd.Stdin = strings.NewReader(text)
			return cmd.CombinedOutput()
		}
		text := read(t, "examples/"+name)
		if out, err := check(text); err != nil || len(out) > 0 {
			t.Errorf("%s: %v: %s", name, err, out)
		}
		if out, err := check(strings.Replace(text, f.key+":", f.key+"x:", 1)); err == nil || !bytes.Contains(out, []byte(f.key+"x")) {
			t.Errorf("%s with %s misspelt: %v: %s", name, f.key, err, out)
		}
	}
}
