package password

import (
	"strings"
	"testing"
)

// From the Argon2 reference implementation's tests: "password", salted with "somesalt".
const reference = "$argon2id$v=19$m=256,t=2,p=1$c29tZXNhbHQ$nf65EOgLrQMR/uIPnA4rEsF5h7TKyQwu9U1bMCHGi/4"

func TestMatches(t *testing.T) {
	cheap := Cost{MemoryKiB: 8, Passes: 1, Lanes: 1}
	for _, text := range []string{reference, New("password", cheap).String()} {
		h, err := Parse(text)
		if err != nil || h.String() != text || !h.Matches("password") || h.Matches("Password") {
			t.Errorf("%s: wrong verdict, or error %v", text, err)
		}
	}
	if Decoy(cheap).Matches("") {
		t.Error("a decoy matched")
	}
}

func TestParseRefuses(t *testing.T) {
	for _, c := range []struct{ old, new, want string }{
		{"argon2id", "argon2i", "not an Argon2id hash"},
		{"m=256", "m=x", "unreadable"},
		{"m=256", "m=99999999", "out of range"},
		{"t=2", "t=0", "out of range"},
		{"p=1", "p=0", "out of range"},
		{"nf65EOgLrQMR/uIPnA4rEsF5h7TKyQwu9U1bMCHGi/4", "", "cut short"},
	} {
		if _, err := Parse(strings.Replace(reference, c.old, c.new, 1)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s as %q: got %v, want %q", c.old, c.new, err, c.want)
		}
	}
}
