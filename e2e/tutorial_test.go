package e2e

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"
)

// TestTutorial types the tutorial's sh blocks into one shell. A command must
// succeed unless it is marked "# fails", and a text block must be in the output
// of the block before it.
func TestTutorial(t *testing.T) {
	begin(t)
	page, err := os.ReadFile("../docs/tutorial.md")
	must(t, err)
	const separator = "=== next block ==="
	script, wanted := "set -e\n", [][]string{}
	fails := regexp.MustCompile(`(?m)^(.*) # fails$`)
	for _, block := range regexp.MustCompile("(?ms)^```(\\w*)\n(.*?)^```$").FindAllStringSubmatch(string(page), -1) {
		switch kind, text := block[1], block[2]; kind {
		case "sh":
			script += fails.ReplaceAllString(text, "if $1; then exit 1; fi") + "echo " + separator + "\n"
			wanted = append(wanted, nil)
		case "text":
			wanted[len(wanted)-1] = strings.Split(strings.TrimSpace(text), "\n")
		}
	}
	if len(wanted) == 0 {
		t.Fatal("the tutorial has no sh blocks")
	}

	checkout := t.TempDir()
	binary, err := filepath.Abs(weir)
	must(t, err)
	must(t, os.Mkdir(filepath.Join(checkout, "bin"), 0o700))
	must(t, os.Symlink(binary, filepath.Join(checkout, "bin", "weir")))
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
	defer cancel()
	// The lab ends with the shell's PID namespace, however the shell ends.
	shell := exec.CommandContext(ctx, "unshare", "--pid", "--kill-child", "--mount-proc", "bash", "-c", script)
	shell.Dir = checkout
	shell.Env = append(os.Environ(), "TMPDIR="+checkout, "WEIR_LAB_DIR="+checkout, "no_proxy=*")
	output, err := shell.CombinedOutput()
	t.Logf("%s", output)
	must(t, err)

	oneSpace := func(text string) string { return strings.Join(strings.Fields(text), " ") }
	printed := strings.Split(string(output), separator)
	for i, lines := range wanted {
		for _, line := range lines {
			wantText(t, oneSpace(printed[i]), strings.Split(oneSpace(line), "...")...)
		}
	}
}
