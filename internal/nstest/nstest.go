// Package nstest runs a package's tests in a network namespace of their own.
package nstest

import (
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
)

const inside = "WEIR_TEST_NAMESPACE"

// Main is a TestMain. As root, it runs the tests again in a new network
// namespace, which holds every thread and ends with the process.
func Main(m *testing.M) {
	if os.Geteuid() != 0 {
		os.Exit(m.Run())
	}
	if os.Getenv(inside) != "" {
		lo, err := netlink.LinkByName("lo")
		if err == nil {
			err = netlink.LinkSetUp(lo)
		}
		if err != nil {
			fmt.Fprintln(os.Stderr, "setting up loopback:", err)
			os.Exit(1)
		}
		// Without IPv6, interfaces send nothing by themselves.
		_ = os.WriteFile("/proc/sys/net/ipv6/conf/default/disable_ipv6", []byte("1"), 0)
		os.Exit(m.Run())
	}
	runtime.LockOSThread() // the child dies with the thread that started it
	child := exec.Command("/proc/self/exe", os.Args[1:]...)
	child.Env = append(os.Environ(), inside+"=1")
	child.Stdin, child.Stdout, child.Stderr = os.Stdin, os.Stdout, os.Stderr
	child.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET, Pdeathsig: syscall.SIGKILL}
	if err := child.Run(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(0)
}

// Require skips the test unless Main made a namespace for it.
func Require(t testing.TB) {
	t.Helper()
	if os.Getenv(inside) == "" {
		t.Skip("needs root, to make a network namespace")
	}
}

// Eventually waits for a condition, long enough for a very busy machine.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	const timeout = 30 * time.Second
	for start, pause := time.Now(), 100*time.Microsecond; !holds(); pause = min(2*pause, 50*time.Millisecond) {
		if time.Since(start) > timeout {
			t.Fatalf("gave up after %v waiting until %s", timeout, what)
		}
		time.Sleep(pause)
	}
}
