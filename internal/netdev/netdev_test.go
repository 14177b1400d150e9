package netdev

import (
	"errors"
	"os"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/internal/netdev/driver"
	"github.com/weirswitch/weir/internal/netdev/wiretest"
	"github.com/weirswitch/weir/internal/nstest"
)

func TestMain(m *testing.M) { nstest.Main(m) }

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

// state is every setting that a lease may change.
func state(name string) (all []setting) {
	link, states := must(netlink.LinkByName(name)), must(driver.Features(name))
	for _, s := range journalled {
		var ok bool
		if s.Value, ok = s.read(link.Attrs(), states); ok {
			all = append(all, s)
		}
	}
	return all
}

// kill does to a lease what the kernel does when its process dies.
func kill(l *Lease) {
	unix.Close(l.lock)
	l.demote()
}

func TestSettingsAreRestored(t *testing.T) {
	for name, end := range map[string]func(l *Lease, d Device){
		"on release":   func(l *Lease, _ Device) { check(l.Release()) },
		"after a kill": func(l *Lease, _ Device) { kill(l); check(Recover(l.stateDir)) },
		"by the next claim": func(l *Lease, d Device) {
			kill(l)
			check(must(Claim(d, l.stateDir)).Release())
		},
	} {
		t.Run(name, func(t *testing.T) {
			wiretest.Pair(t, "port", "host", wiretest.Options{})
			d, dir := must(Lookup("port")), t.TempDir()
			check(netlink.LinkSetDown(d.link()))
			before := state("port")
			l := must(Claim(d, dir))
			check(Recover(dir)) // must leave a claimed device alone
			check(l.SuitXDP())
			for _, s := range state("port") {
				if wanted := slices.Concat(portSettings, xdpSettings); slices.ContainsFunc(wanted, s.same) && !slices.Contains(wanted, s) {
					t.Errorf("a claimed device has %+v", s)
				}
			}
			check(l.SetMTU(1600))
			check(l.SetMTU(1700))
			end(l, d)
			if after := state("port"); !slices.Equal(before, after) {
				t.Errorf("before %v\nafter %v", before, after)
			}
			if left := must(os.ReadDir(journalDir(dir))); len(left) > 0 {
				t.Errorf("left behind: %v", left)
			}
		})
	}
}

func TestRefusalsNameTheCureAndChangeNothing(t *testing.T) {
	for cure, spoil := range map[string]func(t *testing.T, d Device, dir string){
		"ip address flush dev port": func(_ *testing.T, d Device, _ string) {
			check(netlink.AddrAdd(d.link(), must(netlink.ParseAddr("192.0.2.1/24"))))
		},
		"ip link set port nomaster": func(t *testing.T, d Device, _ string) {
			bridge := &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "bridge"}}
			check(netlink.LinkAdd(bridge))
			t.Cleanup(func() { check(netlink.LinkDel(bridge)) })
			check(netlink.LinkSetMaster(d.link(), bridge))
		},
		"weir port del port": func(t *testing.T, d Device, _ string) {
			l := must(Claim(d, t.TempDir()))
			t.Cleanup(func() { check(l.Release()) })
		},
		"--state-dir": func(_ *testing.T, _ Device, dir string) { check(os.WriteFile(journalDir(dir), nil, 0o600)) },
		"reads version 1": func(_ *testing.T, d Device, dir string) {
			check((&journal{Version: 2, identity: must(identify(d.Index))}).save(dir))
		},
		"setcap": func(*testing.T, Device, string) {
			runtime.LockOSThread() // for good, so that the thread ends with the test
			check(unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &new([2]unix.CapUserData)[0]))
		},
	} {
		t.Run(cure, func(t *testing.T) {
			wiretest.Pair(t, "port", "host", wiretest.Options{})
			dir, done := t.TempDir(), make(chan struct{})
			go func() {
				defer close(done)
				spoil(t, must(Lookup("port")), dir)
				before := state("port")
				if _, err := Claim(must(Lookup("port")), dir); err == nil || !strings.Contains(err.Error(), cure) {
					t.Errorf("got the error %v", err)
				}
				if after := state("port"); !slices.Equal(before, after) {
					t.Errorf("before %v\nafter %v", before, after)
				}
			}()
			<-done
		})
	}
}

func TestLookup(t *testing.T) {
	wiretest.Pair(t, "port", "host", wiretest.Options{MTU: 9000, Queues: 4})
	if d := must(Lookup("port")); d.MTU != 9000 || d.Queues != 4 || d.Driver != "veth" || !d.Carrier || d.Speed != 10000 || !d.MAC.IsStation() {
		t.Errorf("got %+v", d)
	}
	for _, name := range []string{"absent", "", strings.Repeat("x", 200)} {
		if _, err := Lookup(name); !errors.Is(err, ErrMissing) {
			t.Errorf("%q: got the error %v", name, err)
		}
	}
}

func TestWatcherFollowsThePeersGRO(t *testing.T) {
	end := wiretest.Pair(t, "port", "host", wiretest.Options{})
	w, d := must(Watch()), must(Lookup("port"))
	defer w.Close()
	_, known := d.XDPFeatures()
	for _, on := range []bool{true, false} {
		end.SetGRO(on)
		nstest.Eventually(t, "the watcher tells", func() bool { _, told := w.Take().ByIndex[d.Index]; return told || !known })
		if got, why := d.AcceptsRedirects(); got != (on && known) {
			t.Errorf("with GRO %t: %t, because %s", on, got, why)
		}
	}
}
