package docs

import (
	"fmt"
	"go/ast"
	"go/build"
	"go/parser"
	"go/token"
	"go/types"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
)

// source checks packages of this module just far enough to know their constants.
type source map[string]*types.Package

func (s source) Import(path string) (*types.Package, error) {
	dir, ours := strings.CutPrefix(path, "github.com/weirswitch/weir/")
	if !ours {
		return nil, fmt.Errorf("%s is not needed", path)
	} else if s[dir] != nil {
		return s[dir], nil
	}
	found, err := build.ImportDir(filepath.Join("..", dir), 0)
	if err != nil {
		return nil, err
	}
	positions := token.NewFileSet()
	var files []*ast.File
	for _, name := range found.GoFiles {
		file, err := parser.ParseFile(positions, filepath.Join(found.Dir, name), nil, parser.SkipObjectResolution)
		if err != nil {
			return nil, err
		}
		files = append(files, file)
	}
	config := types.Config{Importer: s, IgnoreFuncBodies: true, Error: func(error) {}}
	s[dir], _ = config.Check(path, positions, files, nil) // complains of the packages left out
	return s[dir], nil
}

func TestLimitsAreThoseInTheSource(t *testing.T) {
	page, err := os.ReadFile("limits.md")
	if err != nil {
		t.Fatal(err)
	}
	row := regexp.MustCompile("^\\|[^|]+\\| ([0-9,]+)( [KM]iB)? \\|[^|]+\\| `([a-z/]+)\\.(\\w+)` \\|\n")
	packages := source{}
	for line := range strings.Lines(string(page)) {
		m := row.FindStringSubmatch(line)
		if m == nil {
			if strings.HasPrefix(line, "| ") && !strings.HasPrefix(line, "| What |") {
				t.Errorf("this row lacks a number or a constant: %s", line)
			}
			continue
		}
		p, err := packages.Import("github.com/weirswitch/weir/" + m[3])
		if err != nil {
			t.Fatal(err)
		}
		n, _ := strconv.Atoi(strings.ReplaceAll(m[1], ",", ""))
		want := strconv.Itoa(n << map[string]int{" KiB": 10, " MiB": 20}[m[2]])
		if c, ok := p.Scope().Lookup(m[4]).(*types.Const); !ok {
			t.Errorf("%s has no constant %s", m[3], m[4])
		} else if got := c.Val().ExactString(); got != want {
			t.Errorf("%s.%s is %s, and the page says %s%s", m[3], m[4], got, m[1], m[2])
		}
	}
	if len(packages) == 0 {
		t.Error("the page lists no limits")
	}
}
