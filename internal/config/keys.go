package config

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"example.com/tokengate/internal/config/field"
)

var keyLike = regexp.MustCompile(`^[\pL_<][\pL\pN_<. -]{0,63}$`)

// describeKey quotes a key unless it may be a piece of a value: YAML reads
// {secret:abc} as one key, and the end of {secret: a,bc} as a key without a value.
func describeKey(key string, value *node) string {
	if value.kind == nullNode || !keyLike.MatchString(key) {
		return "key"
	}
	return "key " + strconv.Quote(key)
}

func unknownKey(e entry, fields []field.Field) string {
	typed, _, glued := strings.Cut(e.key, ":")
	nearest, distance := "", 0
	var known []string
	for _, f := range fields {
		known = append(known, f.Key)
		if d := editDistance(strings.ToLower(typed), strings.ToLower(f.Key)); nearest == "" || d < distance {
			nearest, distance = f.Key, d
		}
	}
	switch {
	case nearest == "":
		return fmt.Sprintf("unknown %s; this block has no settings", describeKey(e.key, e.value))
	case glued && distance == 0:
		return fmt.Sprintf("put a space after the colon that follows %q", nearest)
	case distance <= 2 && !glued:
		return fmt.Sprintf("unknown key %q; did you mean %q?", e.key, nearest)
	}
	return fmt.Sprintf("unknown %s; the nearest is %q (known here: %s)", describeKey(e.key, e.value), nearest, strings.Join(known, ", "))
}

// editDistance is Levenshtein's, over bytes.
func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}

// printable keeps a key from breaking the line that reports it.
func printable(key string) string {
	if strings.ContainsFunc(key, func(c rune) bool { return !strconv.IsPrint(c) }) {
		return strconv.Quote(key)
	}
	return key
}
