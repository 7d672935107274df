package config

import (
	"regexp"
	"strings"
)

// pieceEntries is how many entries of a long list the parser sees at once. It
// holds about 4 kB for each, of which the finished tree keeps a tenth.
const pieceEntries = 1000

// piece is a run of whole entries from the start of a top-level key's list.
type piece struct {
	key         string
	text        string
	linesBefore int
}

var listHeader = regexp.MustCompile(`^(\w+):( +#.*| *)\n`)

// splitLongLists takes runs of size entries out of the lists of top-level
// keys. It leaves blank lines in their place, and at least one entry a list.
//
// Lines are enough to go by: YAML wants all of an entry's other lines, inside
// quotes and brackets too, indented further than its dash.
func splitLongLists(text string, size int) (rest string, pieces []piece) {
	if strings.Contains(text, "&") {
		return text, nil // what an alias means depends on all that precedes it
	}
	var (
		kept                strings.Builder
		copied              int // text up to here is in kept, or in a piece
		key                 string
		indent              int
		entries             int
		start, linesToStart int // of the run being counted
		offset, lines       int
	)
	for line := range strings.Lines(text) {
		content := strings.TrimLeft(line, " ")
		depth := len(line) - len(content)
		switch {
		case strings.TrimSpace(content) == "", content[0] == '#':
		case key != "" && entries > 0 && depth > indent:
		case key != "" && strings.HasPrefix(content, "- ") && (entries == 0 || depth == indent):
			if entries == size {
				pieces = append(pieces, piece{key, text[start:offset], linesToStart})
				kept.WriteString(text[copied:start])
				kept.WriteString(strings.Repeat("\n", lines-linesToStart))
				copied, entries = offset, 0
			}
			if entries == 0 {
				indent, start, linesToStart = depth, offset, lines
			}
			entries++
		default:
			key, entries = "", 0
			if header := listHeader.FindStringSubmatch(line); header != nil {
				key = header[1]
			}
		}
		offset += len(line)
		lines++
	}
	return kept.String() + text[copied:], pieces
}

// rejoin parses the pieces and puts their entries back in front of their lists.
func (b *treeBuilder) rejoin(root *node, pieces []piece) bool {
	leading := map[string][]entry{}
	for _, p := range pieces {
		body := parseSyntax(p.text, p.linesBefore, b.report)
		if body == nil {
			return false
		}
		leading[p.key] = append(leading[p.key], b.build(body).entries...)
	}
	for _, e := range root.entries {
		if entries, ok := leading[e.key]; ok && e.value.kind == listNode {
			e.value.entries = append(entries, e.value.entries...)
			delete(leading, e.key)
		}
	}
	for _, p := range pieces {
		if _, lost := leading[p.key]; lost {
			b.add(p.linesBefore+1, "", "not valid YAML: check the quotes and brackets above this list")
			return false
		}
	}
	return true
}
