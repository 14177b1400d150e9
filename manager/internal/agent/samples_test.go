package agent

import (
	"os"
	"path/filepath"
	"testing"
)

// The sample has a rule that leads through a meter and two groups, and a plain one.
func TestSampleRules(t *testing.T) {
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS("testdata/v1")))
	r := newRig(t, Config{RulesFile: filepath.Join(dir, "rules")})
	equal(t, "outputs from port 1", r.Pass(1, frame).Ports(), "[3]")
	equal(t, "outputs from port 2", r.Pass(2, frame).Ports(), "[1]")
}
