package cli

import (
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestManualCoversVisibleCommands(t *testing.T) {
	dir := t.TempDir()
	if status := run([]string{"manual", dir}, io.Discard, t.Output()); status != 0 {
		t.Fatalf("status %d", status)
	}
	for name, want := range map[string]string{
		"weir.1":          `.BR weir\-switch (1)`,
		"weir-switch.1":   `\fB\-c, \-\-config\fR \fIfile\fR`,
		"weir-lab-demo.1": `.BR weir\-lab (1)`,
	} {
		if page, err := os.ReadFile(filepath.Join(dir, name)); !strings.Contains(string(page), want) {
			t.Errorf("%s lacks %s: %v\n%s", name, want, err, page)
		}
	}
	if _, err := os.Stat(filepath.Join(dir, "weir-manual.1")); err == nil {
		t.Error("a hidden command has a page")
	}
}

func TestTextIsNotReadAsRoff(t *testing.T) {
	if got, want := roff(".so a\\b\n'x.\n.y"), `\&.so a\eb`+"\n"+`\(aqx.`+"\n"+`\&.y`; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
