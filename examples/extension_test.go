package examples

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// outsideModule copies the folder extension into a module of its own, which the Go tool
// keeps from Weir's internal packages.
func outsideModule(t *testing.T) string {
	dir := t.TempDir()
	root, err := filepath.Abs("..")
	check(t, err)
	check(t, os.CopyFS(dir, os.DirFS("extension")))
	// With Weir's own requirements, nothing needs to be looked up or fetched.
	for _, name := range []string{"go.mod", "go.sum"} {
		text, err := os.ReadFile(filepath.Join(root, name))
		check(t, err)
		check(t, os.WriteFile(filepath.Join(dir, name), text, 0o644))
	}
	const weir = "github.com/weirswitch/weir"
	succeed(t, dir, "go", "mod", "edit", "-module", "example.com/extension", "-require", weir+"@v0.0.0", "-replace", weir+"="+root)
	return dir
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func run(t *testing.T, dir string, args ...string) (string, error) {
	command := exec.CommandContext(t.Context(), args[0], args[1:]...)
	command.Dir, command.Env = dir, append(os.Environ(), "GOPROXY=off", "GOWORK=off", "WEIR_STATE_DIR="+filepath.Join(dir, "state"))
	output, err := command.CombinedOutput()
	return string(output), err
}

func succeed(t *testing.T, dir string, args ...string) {
	t.Helper()
	if output, err := run(t, dir, args...); err != nil {
		t.Fatalf("%s: %v\n%s", strings.Join(args, " "), err, output)
	}
}

func TestAnOutsideProgramAddsABackendAndAnOffload(t *testing.T) {
	dir := outsideModule(t)
	succeed(t, dir, "go", "build", "-buildvcs=false", "-o", "extension", ".")

	t.Run("its tests build there too", func(t *testing.T) { succeed(t, dir, "go", "test", "-vet=off", "-c", "-o", os.DevNull, ".") })

	t.Run("the command knows them", func(t *testing.T) {
		for _, c := range []struct{ args, want string }{
			{"switch --help", "afpacket, dgram"},
			{"switch --help", "ofdpa, shortcut"},
			{"switch --backend dgarm vm1", "afpacket, dgram, not"},
			{"switch --offload shotcut dgram/vm1", "ofdpa, shortcut, not"},
			{"doctor dgram/vm1", "takes the dgram backend"},
			{"doctor dgarm/vm1", "this program has dgram"},
		} {
			if output, _ := run(t, dir, strings.Fields("./extension "+c.args)...); !strings.Contains(output, c.want) {
				t.Errorf("%s does not say %q:\n%s", c.args, c.want, output)
			}
		}
	})

	t.Run("frames pass in a lab", func(t *testing.T) {
		if os.Geteuid() != 0 {
			t.Skip("needs root, to make network namespaces")
		}
		succeed(t, dir, "./extension", "lab", "test", "dgram.yaml")
	})
}
