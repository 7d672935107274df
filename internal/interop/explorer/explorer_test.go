// Package explorer tests `tokengate demo` as it stays up: its token explorer in
// Chromium, and the commands that it prints in a shell.
package explorer

import (
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"example.com/tokengate/internal/interop/tool"
)

var screenshots = flag.String("screenshots", "", "save pictures of the page in this `directory`; refused.png is docs/explorer.png")

func TestDemo(t *testing.T) {
	cmd := exec.Command(tool.Tokengate(t), "demo")
	cmd.Dir = t.TempDir()
	temp := filepath.Join(t.TempDir(), "Ada's files") // a name that a shell must quote
	if err := os.Mkdir(temp, 0o700); err != nil {
		t.Fatal(err)
	}
	cmd.Env = append(os.Environ(), "TMPDIR="+temp)
	demo := tool.Start(t, cmd)
	tool.Eventually(t, "the demo's last line", func() bool {
		return strings.Contains(demo.Log(), "Ctrl-C") || strings.Contains(demo.Log(), "tokengate: ")
	})
	_, invitation, ok := strings.Cut(demo.Log(), "try it yourself")
	if !ok {
		t.Fatal("the demo ended early")
	}

	t.Run("commands", func(t *testing.T) { paste(t, invitation) })
	t.Run("explorer", func(t *testing.T) {
		page := regexp.MustCompile(`token explorer: +(\S+)`).FindStringSubmatch(invitation)[1]
		script := exec.Command(tool.Node(t), "testdata/explorer.mjs", tool.Find(t, "chromium"), page, *screenshots)
		t.Log(tool.Output(t, script))
	})

	demo.Stop(syscall.SIGINT)
	if !cmd.ProcessState.Success() {
		t.Errorf("after Ctrl-C: %v", cmd.ProcessState)
	}
	for _, dir := range []string{cmd.Dir, temp} {
		if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
			t.Errorf("the demo left %v in %s (%v)", left, dir, err)
		}
	}
}

// paste runs the indented lines in one shell, twice, as people do.
func paste(t *testing.T, invitation string) {
	tool.Find(t, "curl")
	var script strings.Builder
	for line := range strings.Lines(invitation) {
		if strings.HasPrefix(line, "    ") {
			script.WriteString(line)
		}
	}
	for range 2 {
		shell := exec.Command("sh", "-c", script.String()+`echo "explain exited with $?"`)
		shell.Dir = t.TempDir()
		out := tool.Output(t, shell)
		rest := out
		for _, want := range []string{
			"Asset:   02i", `"celsius":19}`, // register, request
			`"device":"pump-7","celsius":21.5}`, `"celsius":19}`, // the readings
			`"reason":"proof_missing"`,               // the thief
			"proof_missing", "explain exited with 1", // explain
		} {
			var ok bool
			if _, rest, ok = strings.Cut(rest, want); !ok {
				t.Fatalf("%q is not in its place in:\n%s\nfrom:\n%s", want, out, &script)
			}
		}
		if left, _ := os.ReadDir(shell.Dir); len(left) > 0 {
			t.Errorf("the commands left %v in the working directory", left)
		}
	}
}
