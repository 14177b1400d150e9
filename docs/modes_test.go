package docs

import (
	"io/fs"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// As architecture.md says, only the owners of the modes name one.
func TestNothingElseAsksWhichModeIsRunning(t *testing.T) {
	namesAMode := regexp.MustCompile(`\b(registry\.(Flows|Authority|Capabilities|None)|combine\.(Flows|Authority|Capabilities|NoEnforcement)|control\.\w+Mode)\b|\.Enforcement [!=]=|\.SetCore\(`)
	owners := []string{
		"controller/modes.go",                      // finds the package for a name
		"controller/internal/registry/features.go", // finds the table's column for it
		"manager/internal/stack/", "datapath/simulate.go",
		"testbed/", // passes a flag on
	}
	tree := os.DirFS("..")
	err := fs.WalkDir(tree, ".", func(name string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(name, ".go") || strings.HasSuffix(name, "_test.go") ||
			slices.ContainsFunc(owners, func(owner string) bool { return strings.HasPrefix(name, owner) }) {
			return nil //nolint:nilerr // a build's output may come and go
		}
		text, err := fs.ReadFile(tree, name)
		if found := namesAMode.Find(text); found != nil {
			t.Errorf("%s has %s", name, found)
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
}
