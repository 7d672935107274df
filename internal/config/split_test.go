package config

import (
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"testing"
)

func outline(n *node) string {
	s := fmt.Sprintf("%d%q(", n.kind, n.text)
	for _, e := range n.entries {
		s += fmt.Sprintf("%s@%d:%s", e.key, e.line, outline(e.value))
	}
	return s + ")"
}

func TestSplittingChangesNothing(t *testing.T) {
	entries := []string{
		"- a", "- 'b' # note", "- {id: c}", "- id: d\n  before: e", "- - f\n  - g", "- |\n  - h\n  # i",
		"- \"j\n  - k\"", "- [l,\n  m]", "-\n  n: o", "- p\n\n# note", "- q:\n  - r",
	}
	random := rand.New(rand.NewPCG(1, 2))
	split := 0
	for range 300 {
		text := "first: |\n  - x\n  - y\n  - z\n"
		for key := range 3 {
			text += fmt.Sprintf("k%d: # list\n", key)
			indent := strings.Repeat(" ", random.IntN(3))
			for range 1 + random.IntN(8) {
				for line := range strings.Lines(entries[random.IntN(len(entries))] + "\n") {
					text += indent + line
				}
			}
		}
		_, pieces := splitLongLists(text, 2)
		split += len(pieces)
		var r report
		whole, joined := parseTree(text, math.MaxInt, &r), parseTree(text, 2, &r)
		if err := r.err(); err != nil {
			t.Fatalf("%s\n%v", text, err)
		}
		if outline(whole) != outline(joined) {
			t.Fatalf("%s\n whole %s\njoined %s", text, outline(whole), outline(joined))
		}
	}
	if split == 0 {
		t.Error("no list was split")
	}
}

func TestMistakeDeepInALongList(t *testing.T) {
	for entry, want := range map[string]string{
		"- {di: x}": `line 1502: revoked[1500]: unknown key "di"`,
		"- [x":      "line 1503: not valid YAML",
	} {
		text := "revoked:\n" + repeat("- id%d\n", 1500) + entry + "\n" + repeat("- {id: %d}\n", 1500)
		if _, err := Parse("t.yaml", []byte(text), new(settings)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}
