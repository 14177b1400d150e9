package ports

import (
	"errors"
	"io/fs"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/weirswitch/weir/datapath/port"
	"github.com/weirswitch/weir/datapath/port/memory"
)

// model is the one device of the backend "model".
type model struct {
	*memory.Port
	absent, carrier, open atomic.Bool
	mtu                   atomic.Int32
	changed               atomic.Value
}

func (d *model) Link() port.Link {
	return port.Link{Carrier: d.carrier.Load(), MTU: int(d.mtu.Load())}
}

func (d *model) SetMTU(mtu int) error {
	if mtu > 9000 {
		return errors.New("too large")
	}
	d.mtu.Store(int32(min(mtu, 2000))) // and says nothing
	return nil
}

func (d *model) Close() error {
	d.open.Store(false)
	return nil
}

func registerModel(t *testing.T) *model {
	d := &model{Port: memory.New("ignored")}
	check(RegisterBackend("model", port.Backend{Open: func(r port.Request) (port.Device, error) {
		if d.absent.Load() {
			return nil, fs.ErrNotExist
		}
		d.open.Store(true)
		d.changed.Store(r.Changed)
		return d, nil
	}}))
	t.Cleanup(func() { delete(added.backends, "model") })
	return d
}

func refused(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want an error with %q", err, want)
	}
}

func TestABackendNeedsAGoodAndFreeName(t *testing.T) {
	registerModel(t)
	b := added.backends["model"]
	for name, want := range map[string]string{"model": "already", "tc": "already", "auto": "already", "": "small letter", "a/b": "small letter", "elevenchars": "small letter"} {
		refused(t, RegisterBackend(name, b), want)
	}
	refused(t, RegisterBackend("empty", port.Backend{}), "no Open")
}

func TestAnAddedPortThatCannotWorkIsRefused(t *testing.T) {
	d := registerModel(t)
	s := newSet(t, "model")
	d.absent.Store(true)
	_, err := s.Add("a", 0)
	refused(t, err, "does not exist")
	d.absent.Store(false)
	must(s.Add("a", 0))
	for name, want := range map[string]string{"model/a": "is port 1 already", "other/b": "has model", "model/../b": "a target is", "model/": "a target is", "model/0123456789": "at most 15"} {
		_, err := s.Add(name, 0)
		refused(t, err, want)
	}
	_, err = newSetWith(t, Config{ZeroCopy: ZeroCopyOn}, false).Add("model/b", 0)
	refused(t, err, "no zero-copy")
	refused(t, s.SetMTU("a", 9001), "too large")
	refused(t, s.SetMTU("a", 3000), "reports 2000")
}

func TestAnAddedPortFollowsItsDevice(t *testing.T) {
	d := registerModel(t)
	s := newSet(t, auto)
	d.absent.Store(true)
	must(s.Await("model/a", 0))
	await(t, s, "it is missing", func(p Status) bool { return !p.Present && !p.Up })
	d.absent.Store(false)
	await(t, s, "it is open, and down", func(p Status) bool { return p.Backend == "model" && !p.Up && p.MTU == 1500 && p.MAC.IsStation() })
	d.carrier.Store(true)
	d.changed.Load().(func())()
	await(t, s, "it is up", func(p Status) bool { return p.Up && !p.KernelPath })
	check(s.SetMTU("model/a", 1600))
	await(t, s, "it has the new MTU", func(p Status) bool { return p.MTU == 1600 && p.OwnMTU == 1500 })
	if check(s.Remove("model/a")); d.open.Load() {
		t.Error("the device is still open")
	}
}
