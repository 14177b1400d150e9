package testbed

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"

	"golang.org/x/sys/unix"
)

// onThread runs work on a thread that ends afterwards, so that work may move
// it to other namespaces.
func onThread(work func() error) error {
	done := make(chan error)
	go func() {
		runtime.LockOSThread()
		if unix.Gettid() != unix.Getpid() {
			done <- work()
			return
		}
		// The main thread never ends. Hold it, so that the work lands elsewhere.
		defer runtime.UnlockOSThread()
		done <- onThread(work)
	}()
	return <-done
}

// namespaces are open namespace files, in the order of namespaceKinds.
type namespaces []*os.File

var namespaceKinds = []string{"net", "uts", "mnt", "pid_for_children"}

func (ns namespaces) net() *os.File { return ns[0] }

func (ns namespaces) close() {
	for _, file := range ns {
		file.Close()
	}
}

// join moves the calling thread, which must come from onThread.
func (ns namespaces) join() error {
	// Threads share their root directory, which forbids a change of mounts.
	if err := unix.Unshare(unix.CLONE_FS); err != nil {
		return os.NewSyscallError("unshare", err)
	}
	for _, file := range ns {
		if err := unix.Setns(int(file.Fd()), 0); err != nil {
			return os.NewSyscallError("setns", err)
		}
	}
	return nil
}

// within runs work on a thread that is in these namespaces.
func (ns namespaces) within(work func() error) error {
	return onThread(func() error {
		if err := ns.join(); err != nil {
			return err
		}
		return work()
	})
}

// derive makes new network, host name and mount namespaces below ns, and runs
// prepare in them.
func (ns namespaces) derive(prepare func() error) (made namespaces, err error) {
	err = onThread(func() error {
		// Opened first, because the lab's /proc does not list this thread.
		own, err := os.Open("/proc/thread-self/ns")
		if err != nil {
			return err
		}
		defer own.Close()
		if err := ns.join(); err != nil {
			return err
		}
		if err := unix.Unshare(unix.CLONE_NEWNET | unix.CLONE_NEWUTS | unix.CLONE_NEWNS); err != nil {
			return os.NewSyscallError("unshare", err)
		}
		for _, kind := range namespaceKinds {
			fd, err := unix.Openat(int(own.Fd()), kind, unix.O_RDONLY|unix.O_CLOEXEC, 0)
			if err != nil {
				return fmt.Errorf("opening the %s namespace: %w", kind, err)
			}
			made = append(made, os.NewFile(uintptr(fd), kind))
		}
		return prepare()
	})
	if err != nil {
		made.close()
		return nil, err
	}
	return made, nil
}

const resolvConf = "/etc/resolv.conf"

// privateEtc gives the calling thread's mount namespace an empty resolv.conf.
// An overlay lets a DHCP client replace the file by renaming; without one it
// can only be rewritten.
func privateEtc(scratch string) error {
	upper, work := filepath.Join(scratch, "upper"), filepath.Join(scratch, "work")
	if err := os.Mkdir(scratch, 0o700); err != nil {
		return err
	}
	if err := unix.Mount("tmpfs", scratch, "tmpfs", 0, "size=16m"); err != nil {
		return fmt.Errorf("mounting a tmpfs: %w", err)
	}
	empty := filepath.Join(upper, "resolv.conf")
	if err := cmp.Or(os.Mkdir(upper, 0o755), os.Mkdir(work, 0o700), os.WriteFile(empty, nil, 0o644)); err != nil {
		return err
	}
	if unix.Mount("overlay", "/etc", "overlay", 0, "lowerdir=/etc,upperdir="+upper+",workdir="+work) == nil {
		return nil
	}
	if err := unix.Mount(empty, resolvConf, "", unix.MS_BIND, ""); err != nil && !errors.Is(err, unix.ENOENT) {
		return fmt.Errorf("mounting over %s: %w", resolvConf, err)
	}
	return nil
}

// setSysctls changes settings of the calling thread's network namespace. A
// kernel without IPv6 lacks some, and then does not need them.
func setSysctls(settings map[string]string) error {
	for name, value := range settings {
		if err := os.WriteFile("/proc/sys/net/"+name, []byte(value), 0); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}
