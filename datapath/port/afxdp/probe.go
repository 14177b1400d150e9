package afxdp

import (
	"errors"
	"fmt"
	"sync"

	"golang.org/x/sys/unix"
)

// Probe reports why this process cannot use AF_XDP, or nil.
func Probe() error { return probeFlags(0) }

// ProbeJumbo reports why AF_XDP cannot carry frames longer than a chunk, or nil.
func ProbeJumbo() error { return probeJumbo() }

var probeJumbo = sync.OnceValue(func() error { return probeFlags(unix.XDP_USE_SG) })

// probeFlags binds to no device: the kernel checks the flags before it looks.
func probeFlags(flags uint16) error {
	fd, err := unix.Socket(unix.AF_XDP, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return fmt.Errorf("opening an AF_XDP socket: %w", err)
	}
	defer unix.Close(fd)
	if err := unix.Bind(fd, &unix.SockaddrXDP{Flags: flags}); !errors.Is(err, unix.ENODEV) {
		return fmt.Errorf("binding an AF_XDP socket with flags %#x: %w", flags, err)
	}
	return nil
}
