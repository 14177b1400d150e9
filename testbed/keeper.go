package testbed

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// keeper is the first process of a lab's PID namespace, `weir lab keep`. When
// it ends the kernel kills the rest, daemons included.
type keeper struct {
	process  *exec.Cmd
	lifeline io.Closer
	spaces   namespaces
}

func startKeeper(weir string, dir *os.File) (*keeper, error) {
	k := &keeper{process: exec.Command(weir, "lab", "keep", dir.Name())}
	var complaint strings.Builder
	k.process.Stderr = &complaint
	k.process.ExtraFiles = []*os.File{dir} // keeps the lock until the directory is gone
	k.process.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Cloneflags: unix.CLONE_NEWPID | unix.CLONE_NEWNS}
	var err error
	if k.lifeline, err = k.process.StdinPipe(); err != nil {
		return nil, err
	}
	ready, err := k.process.StdoutPipe()
	if err != nil {
		return nil, err
	}
	if err := k.process.Start(); errors.Is(err, unix.EPERM) {
		return nil, errors.New("a lab needs CAP_SYS_ADMIN to make namespaces; run it as root, and in a container with --privileged")
	} else if err != nil {
		return nil, err
	}
	_, err = ready.Read(make([]byte, 1))
	for _, kind := range []string{"mnt", "pid"} {
		file, openErr := os.Open(fmt.Sprintf("/proc/%d/ns/%s", k.process.Process.Pid, kind))
		k.spaces, err = append(k.spaces, file), cmp.Or(err, openErr)
	}
	if err != nil {
		k.close()
		return nil, fmt.Errorf("starting the lab's first process: %s", cmp.Or(strings.TrimSpace(complaint.String()), err.Error()))
	}
	return k, nil
}

func (k *keeper) close() {
	k.lifeline.Close()
	_ = k.process.Wait() // it has nothing to report that Close will not find
	k.spaces.close()
}

// Keep is the body of `weir lab keep`, which only Up starts. It waits for the
// end of standard input, which its owner holds, and removes the lab's directory.
func Keep(dir string) error {
	if os.Getpid() != 1 {
		return errors.New("only a lab starts this command; use weir lab up")
	}
	signal.Ignore(unix.SIGCHLD, unix.SIGPIPE) // the kernel then reaps orphans
	err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_SLAVE, "")
	if err == nil {
		err = unix.Mount("proc", "/proc", "proc", unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC, "")
	}
	if err != nil {
		return fmt.Errorf("mounting the lab's /proc: %w", err)
	}
	fmt.Println()
	_, _ = io.Copy(io.Discard, os.Stdin)
	for range 10 { // a node may still be adding files
		if err = os.RemoveAll(dir); err == nil {
			break
		}
	}
	return err
}

// labsDir holds a directory for each running lab. It is short, because the
// paths of sockets below it are limited to 107 bytes.
func labsDir() string { return cmp.Or(os.Getenv("WEIR_LAB_DIR"), "/run/weir-lab") }

// lockDir opens a directory and locks it until it is closed.
func lockDir(path string, how int) (*os.File, error) {
	dir, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(dir.Fd()), unix.LOCK_EX|how); err != nil {
		dir.Close()
		return nil, err
	}
	return dir, nil
}

// labPath is the directory of the lab with this name.
func labPath(name string) (string, error) {
	if !nodeName.MatchString(name) {
		return "", fmt.Errorf("%q cannot name a lab: use a letter, then up to 11 letters, digits, - or _", name)
	}
	return filepath.Abs(filepath.Join(labsDir(), name+labSuffix))
}

const labSuffix = ".weirlab"

// claimDir makes and locks a lab's directory. It first removes those that
// nobody has locked, left by a lab whose keeper was killed along with its owner.
func claimDir(name string) (*os.File, error) {
	path, err := labPath(cmp.Or(name, fmt.Sprintf("t%08x", rand.Uint32())))
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(labsDir(), 0o755); err != nil {
		return nil, err
	}
	all, err := lockDir(labsDir(), 0)
	if err != nil {
		return nil, err
	}
	defer all.Close()
	entries, _ := all.Readdirnames(0)
	for _, entry := range entries {
		if !strings.HasSuffix(entry, labSuffix) {
			continue
		}
		if stale, err := lockDir(filepath.Join(labsDir(), entry), unix.LOCK_NB); err == nil {
			os.RemoveAll(stale.Name())
			stale.Close()
		}
	}
	if err := os.Mkdir(path, 0o700); errors.Is(err, fs.ErrExist) {
		return nil, fmt.Errorf("a lab called %s is already up\n  end it: weir lab down --name %[1]s, or give this one another --name", name)
	} else if err != nil {
		return nil, err
	}
	return lockDir(path, 0)
}
