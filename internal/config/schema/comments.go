package schema

import (
	"cmp"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"example.com/tokengate/internal/config/field"
)

// comments finds the doc comments of the module's struct fields.
type comments struct {
	root, module string
	// packages maps an import path, then Type.Field, to the comment.
	packages map[string]map[string]string
}

var (
	moduleLine = regexp.MustCompile(`(?m)^module\s+(\S+)`)
	goName     = regexp.MustCompile(`\b[A-Z]\w*`)
)

func newComments(root string) (*comments, error) {
	mod, err := os.ReadFile(filepath.Join(root, "go.mod"))
	if err != nil {
		return nil, fmt.Errorf("schema: Root must be the module's directory: %w", err)
	}
	match := moduleLine.FindSubmatch(mod)
	if match == nil {
		return nil, fmt.Errorf("schema: the go.mod in %s names no module", root)
	}
	return &comments{root: root, module: string(match[1]), packages: map[string]map[string]string{}}, nil
}

// describe returns f's comment on one line, with Go names turned into keys.
func (c *comments) describe(f field.Field, siblings []field.Field) (string, error) {
	docs, err := c.load(f.Owner.PkgPath())
	if err != nil {
		return "", err
	}
	text := strings.Join(strings.Fields(docs[f.Owner.Name()+"."+f.GoName]), " ")
	if rest, ok := strings.CutPrefix(text, f.GoName); ok && strings.IndexAny(rest, " ,:") == 0 {
		text = f.Key + rest
	}
	return goName.ReplaceAllStringFunc(text, func(word string) string {
		for _, s := range siblings {
			// A one-word name, such as URL, may be ordinary English here.
			if s.GoName == word && strings.Contains(s.Key, "_") {
				return s.Key
			}
		}
		return word
	}), nil
}

func (c *comments) load(importPath string) (map[string]string, error) {
	dir, ours := strings.CutPrefix(importPath+"/", c.module+"/")
	if docs, loaded := c.packages[importPath]; loaded || !ours {
		return docs, nil
	}
	dir = filepath.Join(c.root, dir)
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	docs := map[string]string{}
	for _, e := range entries {
		if filepath.Ext(e.Name()) != ".go" {
			continue
		}
		file, err := parser.ParseFile(token.NewFileSet(), filepath.Join(dir, e.Name()), nil, parser.ParseComments|parser.SkipObjectResolution)
		if err != nil {
			return nil, err
		}
		collect(file, docs)
	}
	c.packages[importPath] = docs
	return docs, nil
}

func collect(file *ast.File, docs map[string]string) {
	ast.Inspect(file, func(n ast.Node) bool {
		switch n := n.(type) {
		case *ast.FuncDecl:
			return false // a local type may share a configuration type's name
		case *ast.TypeSpec:
			if s, ok := n.Type.(*ast.StructType); ok {
				collectFields(n.Name.Name, s.Fields.List, docs)
			}
		}
		return true
	})
}

func collectFields(owner string, fields []*ast.Field, docs map[string]string) {
	above := ""
	for _, f := range fields {
		text := cmp.Or(f.Doc.Text(), f.Comment.Text())
		for _, name := range f.Names {
			// One comment often serves a group: "CertFile and KeyFile are ...".
			if text == "" && strings.Contains(above, name.Name) {
				text = above
			}
			docs[owner+"."+name.Name] = text
		}
		above = text
	}
}
