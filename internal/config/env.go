package config

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"strings"
)

// reference matches an escape, a whole reference, or the start of a broken one.
var reference = regexp.MustCompile(`\$\$\{|\$\{(?:([A-Za-z_][A-Za-z0-9_]*)(:-[^{}]*)?\})?`)

// expandEnv replaces references in one pass: what a variable holds is never
// expanded again.
func (d *decoder) expandEnv(text string) (string, error) {
	if !strings.Contains(text, "${") {
		return text, nil
	}
	var mistakes []string
	text = reference.ReplaceAllStringFunc(text, func(ref string) string {
		value, err := d.resolve(ref)
		if err != nil && len(mistakes) < 5 {
			mistakes = append(mistakes, err.Error())
		}
		return value
	})
	if len(mistakes) > 0 {
		return "", errors.New(strings.Join(mistakes, "; "))
	}
	return text, nil
}

func (d *decoder) resolve(ref string) (string, error) {
	switch ref {
	case "$${":
		return "${", nil
	case "${":
		return "", errors.New("has a ${ that does not begin ${NAME} or ${NAME:-default}; write $${ for the characters themselves")
	}
	name, fallback, hasFallback := strings.Cut(ref[2:len(ref)-1], ":-")
	value, set := os.LookupEnv(name)
	switch {
	case value != "":
	case hasFallback:
		return fallback, nil
	case set:
		// Container tools pass a missing variable on as an empty one, and an
		// empty secret or host would turn a check off.
		return "", fmt.Errorf("the environment variable %s is empty (write ${%[1]s:-} to allow that)", name)
	default:
		return "", fmt.Errorf("the environment variable %s is not set", name)
	}
	if d.expanded += len(value); d.expanded > MaxSize {
		return "", fmt.Errorf("environment variables add more than %d MiB to the file", MaxSize>>20)
	}
	return value, nil
}
