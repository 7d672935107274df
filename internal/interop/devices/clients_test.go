package devices

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"example.com/tokengate/internal/interop/tool"
	"example.com/tokengate/issuer/issuertest"
	"example.com/tokengate/middleware"
)

// backend echoes behind a validator whose clock may be ahead of the machine's.
type backend struct {
	url      string
	refusals atomic.Int32
}

func startBackend(t *testing.T, org *issuertest.Org, nonces bool, ahead time.Duration) *backend {
	server := httptest.NewUnstartedServer(nil)
	b := &backend{url: "http://" + server.Listener.Addr().String() + path}
	now := func() time.Time { return time.Now().Add(ahead) }
	guarded := newValidator(t, middleware.Config{
		Issuers:   []middleware.Issuer{{URL: org.URL, Audiences: []string{org.Audience}, Tenants: []string{org.ID}}},
		PublicURL: []string{strings.TrimSuffix(b.url, path)},
		Routes:    []middleware.Route{{Path: path, Proof: middleware.ProofRequired}},
		Proof:     middleware.Proof{Nonce: nonces},
		Now:       now,
		Observer: func(_ context.Context, e middleware.Event) {
			if !e.Decision.Allowed() {
				b.refusals.Add(1)
			}
		},
	}).Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		fmt.Fprintf(w, "%s %.3s %s", r.Header.Get("X-Identity-Device-Id"), r.Header.Get("X-Identity-Asset-Id"), strings.ReplaceAll(string(body), " ", ""))
	}))
	server.Config.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Date", now().UTC().Format(http.TimeFormat))
		guarded.ServeHTTP(w, r)
	})
	server.Start()
	t.Cleanup(server.Close)
	return b
}

func TestOAuth4WebAPIFollowsOurNonces(t *testing.T) {
	org := issuertest.Start(t)
	b := startBackend(t, org, true, 0)
	out := tool.Output(t, exec.Command(tool.Node(t), "testdata/oauth4webapi_nonce.mjs", org.URL, org.AccessToken(t), b.url))
	if out != "challenged\n200\n200\n" {
		t.Errorf("got %q", out)
	}
}

func TestPythonExample(t *testing.T) { runExample(t, tool.Python(t), "device-python/device.py") }

func TestNodeExample(t *testing.T) { runExample(t, tool.Node(t), "device-node/device.mjs") }

func runExample(t *testing.T, interpreter, program string) {
	org, dir := issuertest.Start(t), t.TempDir()
	access := org.AccessToken(t)
	want := func(status int, phrase string, args ...string) {
		t.Helper()
		cmd := exec.Command(interpreter, append([]string{filepath.Join(tool.Root(), "examples", program)}, args...)...)
		cmd.Dir, cmd.Env = dir, append(os.Environ(), "TOKENGATE_ACCESS_TOKEN="+access)
		out, err := cmd.CombinedOutput()
		if cmd.ProcessState.ExitCode() != status || !strings.Contains(string(out), phrase) {
			t.Fatalf("%q: got %v and %q, want status %d and %q", args, err, out, status, phrase)
		}
	}
	plain := startBackend(t, org, false, 0)
	want(1, "register ORG_URL", "send", plain.url)
	want(0, "registered SN-7", "register", org.URL, "SN-7", org.AccountID)
	for _, name := range []string{"device-key.pem", "device-token"} {
		if info, err := os.Stat(filepath.Join(dir, name)); err != nil || info.Mode().Perm() != 0o600 {
			t.Errorf("%s is not for its owner alone: %v", name, err)
		}
	}

	const accepted = `200 SN-7 02i {"celsius":21.5}`
	for b, refusals := range map[*backend]int32{plain: 0, startBackend(t, org, true, 0): 1, startBackend(t, org, false, time.Hour): 1} {
		if want(0, accepted, "send", b.url+"?q=1"); b.refusals.Load() != refusals {
			t.Errorf("the device was refused %d times first, want %d", b.refusals.Load(), refusals)
		}
	}
	want(1, "token_expired", "send", startBackend(t, org, false, 48*time.Hour).url)

	access += "x"
	want(1, "registration refused: 400", "register", org.URL, "SN-7", org.AccountID)
	want(0, accepted, "send", plain.url)

	if err := os.Remove(filepath.Join(dir, "device-key.pem")); err != nil {
		t.Fatal(err)
	}
	want(1, "proof_key_mismatch", "send", plain.url)
}
