package cli

import (
	"errors"
	"flag"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

var update = flag.Bool("update", false, "add new names to testdata/promised")

// promises holds sets of lines, by the file that records them.
type promises map[string]map[string]bool

func (p promises) add(kind string, words ...string) {
	if p[kind] == nil {
		p[kind] = map[string]bool{}
	}
	p[kind][strings.TrimSpace(strings.Join(words, " "))] = true
}

// See docs/compatibility.md. -update only adds, so it cannot hide a broken promise.
func TestPromisedNamesAreKept(t *testing.T) {
	today := promises{}
	today.command(rootCommand())
	if err := today.source(os.DirFS("../../..")); err != nil {
		t.Fatal(err)
	}
	for _, kind := range []string{"go", "commands", "yaml", "json", "routes", "metrics"} {
		file := filepath.Join("testdata", "promised", kind+".txt")
		text, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		all, added := maps.Clone(today[kind]), maps.Clone(today[kind])
		for line := range strings.Lines(string(text)) {
			if line = strings.TrimSpace(line); !today[kind][line] {
				t.Errorf("%s promises this, which is gone or has changed:\n%s", file, line)
			}
			all[line] = true
			delete(added, line)
		}
		if *update {
			if err := os.WriteFile(file, []byte(sortedLines(all)), 0o644); err != nil {
				t.Fatal(err)
			}
		} else if len(added) > 0 {
			t.Logf("%s lacks:\n%sto promise these too: go test ./cmd/weir/cli -run Promised -update", file, sortedLines(added))
		}
	}
}

func sortedLines(set map[string]bool) string {
	return strings.Join(slices.Sorted(maps.Keys(set)), "\n") + "\n"
}

func (p promises) command(c *cobra.Command) {
	if c.Hidden {
		return
	}
	p.add("commands", c.CommandPath())
	for _, alias := range c.Aliases {
		p.add("commands", c.Parent().CommandPath(), alias)
	}
	c.LocalFlags().VisitAll(func(f *pflag.Flag) {
		if f.Hidden {
			return
		}
		if p.add("commands", c.CommandPath(), "--"+f.Name, f.Value.Type()); f.Shorthand != "" {
			p.add("commands", c.CommandPath(), "-"+f.Shorthand, "--"+f.Name)
		}
	})
	for _, child := range c.Commands() {
		p.command(child)
	}
}

func (p promises) source(tree fs.FS) error {
	return fs.WalkDir(tree, ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case errors.Is(err, fs.ErrNotExist): // a build's output may come and go
			return nil
		case err != nil:
			return err
		case entry.IsDir() && name != "." && (entry.Name()[0] == '.' || slices.Contains([]string{"bin", "dist", "scripts", "testdata"}, entry.Name())):
			return fs.SkipDir
		case !strings.HasSuffix(name, ".go") || strings.HasSuffix(name, "_test.go"):
			return nil
		}
		text, err := fs.ReadFile(tree, name)
		if err != nil {
			return err
		}
		file, err := parser.ParseFile(token.NewFileSet(), name, text, parser.SkipObjectResolution)
		if err != nil {
			return err
		}
		dir := path.Dir(name)
		if p.formats(file); file.Name.Name != "main" && !slices.Contains(strings.Split(dir, "/"), "internal") {
			p.exports(dir, file)
		}
		return nil
	})
}

// formats finds keys, fields, routes and metrics, in internal packages too.
func (p promises) formats(file *ast.File) {
	owner := ""
	ast.Inspect(file, func(node ast.Node) bool {
		switch n := node.(type) {
		case *ast.FuncDecl:
			owner = file.Name.Name + "." + n.Name.Name
		case *ast.TypeSpec:
			owner = file.Name.Name + "." + n.Name.Name
		case *ast.Field:
			for _, kind := range []string{"yaml", "json"} {
				if key, _, _ := strings.Cut(reflect.StructTag(literal(n.Tag)).Get(kind), ","); key != "" && key != "-" {
					p.add(kind, owner, key, spell(n.Type))
				}
			}
		case *ast.ValueSpec:
			if len(n.Values) == 1 && strings.HasPrefix(spell(n.Type), "rpc.Route[") {
				p.add("routes", file.Name.Name, literal(n.Values[0]), spell(n.Type))
			}
		case *ast.CallExpr:
			if f, ok := n.Fun.(*ast.SelectorExpr); ok && len(n.Args) >= 3 && literal(n.Args[0]) != "" && slices.Contains([]string{"Counter", "Gauge", "Flag", "Seconds"}, f.Sel.Name) {
				p.add("metrics", "weir_"+literal(n.Args[0]), f.Sel.Name)
			}
		}
		return true
	})
}

func literal(e ast.Expr) (text string) {
	if l, ok := e.(*ast.BasicLit); ok && l != nil {
		text, _ = strconv.Unquote(l.Value)
	}
	return text
}

func (p promises) exports(dir string, file *ast.File) {
	for _, declaration := range file.Decls {
		switch d := declaration.(type) {
		case *ast.FuncDecl:
			if d.Recv == nil && d.Name.IsExported() {
				p.add("go", dir, d.Name.Name, spell(d.Type))
			} else if d.Name.IsExported() {
				p.add("go", dir, "("+spell(d.Recv.List[0].Type)+")."+d.Name.Name, spell(d.Type))
			}
		case *ast.GenDecl:
			var of ast.Expr // a constant without a value repeats the one before
			for _, spec := range d.Specs {
				switch s := spec.(type) {
				case *ast.TypeSpec:
					p.exportedType(dir, s)
				case *ast.ValueSpec:
					if s.Type != nil || s.Values != nil {
						of = s.Type
					}
					for _, name := range s.Names {
						if name.IsExported() {
							p.add("go", dir, name.Name, d.Tok.String(), spell(of))
						}
					}
				}
			}
		}
	}
	// Methods of a private type are not in reach by its name.
	maps.DeleteFunc(p["go"], func(line string, _ bool) bool {
		receiver, ok := strings.CutPrefix(line, dir+" (")
		return ok && !token.IsExported(strings.TrimPrefix(receiver, "*"))
	})
}

// exportedType gives a line to each field of a struct, which may gain more, and one
// to a whole interface, which may not.
func (p promises) exportedType(dir string, s *ast.TypeSpec) {
	if !s.Name.IsExported() {
		return
	}
	kind := "type"
	if s.Assign.IsValid() {
		kind = "="
	}
	p.add("go", dir, s.Name.Name, kind, spell(s.Type))
	if structure, ok := s.Type.(*ast.StructType); ok {
		for _, field := range structure.Fields.List {
			if field.Names == nil {
				p.add("go", dir, s.Name.Name, "embeds", spell(field.Type))
			}
			for _, name := range field.Names {
				if name.IsExported() {
					p.add("go", dir, s.Name.Name+"."+name.Name, spell(field.Type))
				}
			}
		}
	}
}

// spell writes a type without the names of its parameters.
func spell(e ast.Expr) string {
	list := func(fields *ast.FieldList) (each []string) {
		for i := 0; fields != nil && i < len(fields.List); i++ {
			each = append(each, slices.Repeat([]string{spell(fields.List[i].Type)}, max(1, len(fields.List[i].Names)))...)
		}
		return each
	}
	switch t := e.(type) {
	case nil:
		return ""
	case *ast.StructType:
		return "struct"
	case *ast.FuncType:
		return fmt.Sprintf("func(%s) (%s)", strings.Join(list(t.Params), ", "), strings.Join(list(t.Results), ", "))
	case *ast.InterfaceType:
		methods := list(t.Methods)
		for i, m := range t.Methods.List {
			if m.Names != nil {
				methods[i] = m.Names[0].Name + strings.TrimPrefix(methods[i], "func")
			}
		}
		slices.Sort(methods)
		return "interface{" + strings.Join(methods, "; ") + "}"
	}
	return types.ExprString(e)
}
