package ports

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/datapath/port/afxdp"
	"github.com/weirswitch/weir/internal/netdev"
	"github.com/weirswitch/weir/internal/yamlfile"
)

// Config applies to every port of a Set.
type Config struct {
	Backend  string // auto (also if empty), tc, afxdp, afxdp-generic, afpacket, or one that was registered
	ZeroCopy ZeroCopy
	BusyPoll bool
	StateDir string
	Log      *zap.Logger
}

// ZeroCopy says whether cards move frames into and out of AF_XDP's memory themselves.
type ZeroCopy string

// With ZeroCopyAuto, which is also the empty value, they do where they can while the kernel
// path is off. Beside that path it would make every redirect copy its frame.
const (
	ZeroCopyAuto ZeroCopy = auto
	ZeroCopyOn   ZeroCopy = "on"
	ZeroCopyOff  ZeroCopy = "off"
)

// UnmarshalText reads auto, on or off.
func (z *ZeroCopy) UnmarshalText(text []byte) error {
	switch on, err := yamlfile.ParseBool(string(text)); {
	case string(text) == auto:
		*z = ZeroCopyAuto
	case err != nil:
		return fmt.Errorf("%q is not auto, on or off", text)
	case on:
		*z = ZeroCopyOn
	default:
		*z = ZeroCopyOff
	}
	return nil
}

// MarshalText gives the word.
func (z ZeroCopy) MarshalText() ([]byte, error) { return []byte(z), nil }

// Check reports settings that cannot work together.
func (c *Config) Check(kernelPath bool) error {
	switch {
	case c.Backend != "" && !slices.Contains(Backends(), c.Backend):
		return fmt.Errorf("backend is one of %s, not %q", strings.Join(Backends(), ", "), c.Backend)
	case !slices.Contains([]ZeroCopy{"", ZeroCopyAuto, ZeroCopyOn, ZeroCopyOff}, c.ZeroCopy):
		return fmt.Errorf("zero-copy is one of auto, on, off, not %q", c.ZeroCopy)
	case c.ZeroCopy != ZeroCopyOn:
		return nil
	case kernelPath:
		return errors.New("zero-copy makes the kernel path copy every frame\n  add --kernel-path off, or leave out --zero-copy")
	case c.Backend != "" && c.Backend != auto && c.Backend != native:
		return fmt.Errorf("the %s backend has no zero-copy mode\n  use --backend afxdp, or leave out --zero-copy", c.Backend)
	}
	return nil
}

func (c *Config) copying(kernelPath bool) afxdp.Copying {
	switch {
	case c.ZeroCopy == ZeroCopyOn:
		return afxdp.NeverCopy
	case c.ZeroCopy == ZeroCopyOff || kernelPath:
		return afxdp.AlwaysCopy
	}
	return afxdp.PreferZeroCopy
}

// candidates are the backends that the settings allow for a device, best first.
func (c *Config) candidates(d netdev.Device) []string {
	switch {
	case c.ZeroCopy == ZeroCopyOn:
		return []string{native}
	case c.Backend == native:
		return []string{native, generic}
	case c.Backend != auto:
		return []string{c.Backend}
	case d.Kind != "": // its frames are socket buffers already
		return []string{hooked, native, packets}
	}
	return []string{native, hooked, generic, packets}
}
