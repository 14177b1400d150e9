package testbed

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/weirswitch/weir/internal/textfile"
)

func FuzzLabFile(f *testing.F) {
	f.Add(twoHosts)
	paths, _ := filepath.Glob("../examples/*/lab.yaml")
	for _, path := range paths {
		text, err := textfile.Read(path)
		if err != nil {
			f.Fatal(err)
		}
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if _, err := Parse("lab.yaml", text); err != nil && !strings.Contains(err.Error(), "lab.yaml") {
			t.Errorf("the error does not name the file: %v", err)
		}
	})
}
