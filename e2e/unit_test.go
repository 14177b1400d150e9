package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/weirswitch/weir/internal/nstest"
)

// unitCapabilities reads a set from the switch's systemd unit, in setpriv's notation.
func unitCapabilities(t *testing.T, key string) string {
	t.Helper()
	unit, err := os.ReadFile("../packaging/weir-switch.service")
	must(t, err)
	match := regexp.MustCompile(`(?m)^` + key + `=(.+)$`).FindSubmatch(unit)
	if match == nil {
		t.Fatalf("the unit has no %s", key)
	}
	return "-all" + strings.NewReplacer(" ", "", "cap_", ",+").Replace(strings.ToLower(string(match[1])))
}

func TestUnitsCapabilitiesSufficeForTheKernelPath(t *testing.T) {
	begin(t)
	const nobody = 65534
	l := up(t, pair, "stopped: true", "gro: on", "")
	before := l.interfaces("s1")

	// The user may not enter the folders above this one, so it gets a copy and relative paths.
	dir := t.TempDir()
	l.sh("s1", fmt.Sprintf(`install "$(command -v weir)" '%s/weir'`, dir))
	must(t, os.Chown(dir, nobody, nobody))
	ambient := unitCapabilities(t, "AmbientCapabilities")
	daemon := exec.Command("setpriv", fmt.Sprint("--reuid=", nobody), fmt.Sprint("--regid=", nobody), "--clear-groups",
		"--no-new-privs", "--inh-caps="+ambient, "--ambient-caps="+ambient,
		"--bounding-set="+unitCapabilities(t, "CapabilityBoundingSet"),
		"./weir", "switch", "--state-dir", ".", "a", "b")
	var log strings.Builder
	daemon.Dir, daemon.Stderr = dir, &log
	must(t, l.Node("s1").Launch(daemon))
	t.Cleanup(func() {
		_ = daemon.Process.Kill()
		_ = daemon.Wait()
		if t.Failed() {
			t.Log(log.String())
		}
	})
	must(t, os.Symlink(filepath.Join(dir, "admin.sock"), filepath.Join(l.Node("s1").StateDir(), "admin.sock")))

	nstest.Eventually(t, "the switch answers", func() bool {
		_, err := l.Node("s1").Output(t.Context(), "weir", "show", "stats")
		return err == nil
	})
	nstest.Eventually(t, "frames take the kernel path", func() bool {
		l.do("a reaches b ping", "a reaches b tcp 80")
		return l.stats("s1").KernelPackets > 0
	})
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", daemon.Process.Pid))
	must(t, err)
	wantText(t, string(status), "Name:\tweir\n", fmt.Sprintf("Uid:\t%[1]d\t%[1]d\t%[1]d", nobody))
	wantText(t, l.sh("s1", "cat /proc/sys/net/ipv6/conf/a/disable_ipv6"), "1")

	must(t, daemon.Process.Signal(syscall.SIGTERM))
	must(t, daemon.Wait())
	l.awaitInterfaces("s1", before)
}
