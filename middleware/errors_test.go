package middleware

import (
	"fmt"
	"os"
	"strings"
	"testing"
)

func TestEveryReasonIsInTheManual(t *testing.T) {
	page, err := os.ReadFile("../docs/reasons.md")
	if err != nil {
		t.Fatal(err)
	}
	for reason, facts := range reasons {
		if row := fmt.Sprintf("\n| %d | `%s` | ", facts.status, string(reason)); !strings.Contains(string(page), row) {
			t.Errorf("docs/reasons.md lacks%s", row)
		}
	}
}
