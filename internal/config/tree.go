package config

import (
	"strings"

	"github.com/goccy/go-yaml/ast"
	"github.com/goccy/go-yaml/token"
)

// maxAliased bounds the values that aliases add to a file: a few lines of
// aliases to aliases can stand for billions.
const maxAliased = 1_000_000

type nodeKind uint8

const (
	badNode nodeKind = iota // its mistake is already reported
	nullNode
	scalarNode
	listNode
	blockNode
)

func (k nodeKind) String() string {
	return [...]string{"a mistake", "nothing", "a single value", "a list", "a block of keys"}[k]
}

// node is a value with aliases and merge keys resolved. A scalar keeps its
// source text, since only the field that receives it knows whether 00123 is a
// number or an ID.
type node struct {
	kind    nodeKind
	plain   bool // a scalar without quotes
	folded  bool // a plain scalar that runs over several lines
	line    int
	size    int // values in and below this one, a long text counting as several
	text    string
	entries []entry
}

// entry is a list's item, or a block's key and value.
type entry struct {
	key   string
	line  int
	value *node
}

type treeBuilder struct {
	*report
	anchors map[string]*node
	aliased int
}

// parseTree returns nil for a file that is empty or cannot be parsed.
func parseTree(text string, pieceSize int, r *report) *node {
	if countMarks(text) > maxMarks {
		r.add(0, "", "the file has too many values: more than %d lines and punctuation marks", maxMarks)
		return nil
	}
	text, pieces := splitLongLists(text, pieceSize)
	body := parseSyntax(text, 0, r)
	if body == nil {
		return nil
	}
	b := treeBuilder{report: r, anchors: map[string]*node{}}
	root := b.build(body)
	if b.aliased > maxAliased || !b.rejoin(root, pieces) {
		return nil
	}
	return root
}

func (b *treeBuilder) build(source ast.Node) *node {
	tk := source.GetToken()
	n := &node{line: tk.Position.Line, size: 1}
	switch s := source.(type) {
	case *ast.AnchorNode:
		// Named only once complete, so that it cannot contain itself.
		n = b.build(s.Value)
		b.anchors[s.Name.GetToken().Value] = n
	case *ast.AliasNode:
		return b.alias(s.Value.GetToken().Value, n)
	case *ast.TagNode:
		if tk.Value != string(token.StringTag) {
			b.add(n.line, "", "YAML tags are not supported; a value that begins with ! needs quotes")
			return n
		}
		quoted := *b.build(s.Value)
		quoted.plain = false
		return &quoted
	case *ast.NullNode:
		n.kind = nullNode
	case *ast.LiteralNode:
		n.setText(s.Value.Value)
	case *ast.SequenceNode:
		n.kind, n.entries = listNode, make([]entry, 0, len(s.Values))
		for _, item := range s.Values {
			n.append(entry{line: item.GetToken().Position.Line, value: b.build(item)})
		}
	case *ast.MappingNode:
		b.block(n, s.Values)
	case ast.ScalarNode:
		n.setText(tk.Value)
		n.plain = tk.Type != token.SingleQuoteType && tk.Type != token.DoubleQuoteType
		n.folded = n.plain && strings.Contains(strings.TrimSpace(tk.Origin), "\n")
	default:
		b.add(n.line, "", "this YAML construct is not supported")
	}
	return n
}

func (n *node) setText(text string) {
	n.kind, n.text, n.size = scalarNode, text, 1+len(text)/64
}

func (n *node) append(e entry) {
	n.entries = append(n.entries, e)
	n.size += e.value.size
}

func (b *treeBuilder) alias(name string, bad *node) *node {
	target, ok := b.anchors[name]
	switch {
	case !ok:
		b.add(bad.line, "", "no anchor above has this name; a value that begins with * needs quotes")
	case b.aliased <= maxAliased:
		if b.aliased += target.size; b.aliased <= maxAliased {
			return target
		}
		b.add(bad.line, "", "aliases expand to more than %d values", maxAliased)
	}
	return bad
}

func (b *treeBuilder) block(n *node, pairs []*ast.MappingValueNode) {
	n.kind, n.entries = blockNode, make([]entry, 0, len(pairs))
	seen := map[string]int{}
	var merged []entry
	for _, pair := range pairs {
		key, value := b.build(pair.Key), b.build(pair.Value)
		first, repeated := seen[key.text]
		switch {
		case key.kind == badNode:
		case key.kind != scalarNode:
			b.add(key.line, "", "a key must be text, not %s", key.kind)
		case key.plain && pastingMistake(key.text) != "":
			b.add(key.line, "", "a key %s", pastingMistake(key.text))
		case repeated:
			b.add(key.line, "", "%s is repeated; it first appears on line %d", describeKey(key.text, value), first)
		case pair.Key.IsMergeKey():
			seen[key.text] = key.line
			merged = b.mergedEntries(value, key.line)
		default:
			seen[key.text] = key.line
			n.append(entry{key.text, key.line, value})
		}
	}
	// The block's own keys win over merged ones, and earlier sources over later.
	for _, e := range merged {
		if _, ok := seen[e.key]; !ok {
			seen[e.key] = e.line
			n.append(e)
		}
	}
}

func (b *treeBuilder) mergedEntries(from *node, line int) (entries []entry) {
	sources := []entry{{value: from}}
	if from.kind == listNode {
		sources = from.entries
	}
	for _, source := range sources {
		if kind := source.value.kind; kind == blockNode {
			entries = append(entries, source.value.entries...)
		} else if kind != badNode {
			b.add(line, "", "<< merges blocks of keys, not %s", kind)
		}
	}
	return entries
}
