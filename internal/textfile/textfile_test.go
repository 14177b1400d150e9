package textfile

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func TestAFileIsReadWholeOrNotAtAll(t *testing.T) {
	path := filepath.Join(t.TempDir(), "f")
	for size, ok := range map[int]bool{MaxSize: true, MaxSize + 1: false} {
		if err := os.WriteFile(path, bytes.Repeat([]byte("a"), size), 0o600); err != nil {
			t.Fatal(err)
		}
		if text, err := Read(path); (err == nil) != ok || ok && len(text) != size {
			t.Errorf("%d bytes give %d, %v", size, len(text), err)
		}
	}
	for _, unreadable := range []string{path + "x", filepath.Dir(path)} {
		if _, err := Read(unreadable); err == nil {
			t.Errorf("%s counts as an empty file", unreadable)
		}
	}
}

func TestReadingStopsAtTheLimit(t *testing.T) {
	r, w, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	written := make(chan error)
	go func() { _, err := w.Write(make([]byte, 2*MaxSize)); w.Close(); written <- err }()
	_, err = Read(fmt.Sprint("/dev/fd/", r.Fd()))
	if r.Close(); <-written == nil || err == nil {
		t.Errorf("an endless file was read to its end, with %v", err)
	}
}

func TestWhatIsNotTextIsRefused(t *testing.T) {
	for _, data := range []string{"caf\xe9", "ab\x00", "\xff\xfe\x00\xd8", "\xff\xfea"} {
		if text, err := Decode("f", []byte(data)); err == nil {
			t.Errorf("%q was read as %q", data, text)
		}
	}
}

func TestPrintableLeavesATerminalNothingToActOn(t *testing.T) {
	for text, want := range map[string]string{"café 1": "café 1", "a\x1b[2J": `"a\x1b[2J"`, "a\nb": `"a\nb"`, "\x9b": `"\x9b"`, "\u202e": `"\u202e"`} {
		if got := Printable(text); got != want {
			t.Errorf("%q gives %q", text, got)
		}
	}
}

func TestLongNamesAreNotCompared(t *testing.T) {
	for size, offered := range map[int]bool{64: true, 65: false} {
		name := strings.Repeat("a", size)
		if got := Suggest(name[1:], slices.Values([]string{name})); (got != "") != offered {
			t.Errorf("%d letters give %q", size, got)
		}
	}
}
