package bench

import (
	"context"
	"errors"
	"math"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/capability"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/manager/ports"
	"github.com/weirswitch/weir/switchcore/sane"
	"github.com/weirswitch/weir/testbed/traffic"
)

// wire is a core that sends every frame to port 2.
type wire struct{}

func (wire) Decide(q *datapath.Query) { q.Do(flow.Output(2)) }
func (wire) Port(flow.Port, bool)     {}
func (wire) Tick(time.Duration)       {}

// transit is the middle switch of a route. The meter needs its frames back as it
// sent them, so each gets the capability as it arrives and loses the rest as it
// leaves. That work is counted against the switch.
type transit struct {
	*sane.Core
	header []byte
}

type (
	dress   struct{ *transit }
	undress struct{ bytes int }
)

func (t *transit) Decide(q *datapath.Query) {
	q.Call(dress{t})
	q.Key.Set(flow.EthType, uint64(packet.TypeWeir))
	t.Core.Decide(q)
	q.Call(undress{len(t.header) - capability.Overhead(1, 0) + capability.Overhead(0, 0)})
}

func (d dress) Run(p *datapath.Packet) flow.Drop {
	copy(p.Insert(0, len(d.header)), d.header)
	return flow.NoDrop
}

func (u undress) Run(p *datapath.Packet) flow.Drop {
	p.Start += u.bytes
	return flow.NoDrop
}

func newTransit(cache *datapath.Cache) (datapath.Core, error) {
	key, err := capability.NewKey(0, 1, capability.NewSecret())
	if err != nil {
		return nil, err
	}
	core, first := sane.New(cache, wire{}, nil), flow.KeyOf(traffic.UDP(traffic.MinSize), 1)
	core.Face(1, true)
	core.Face(2, true)
	header, err := capability.NewIssuer(0).Issue(slices.Repeat([]capability.Hop{{Key: key, In: 1, Out: 2}}, 3), new(first.Tuple()), math.MaxUint32)
	return &transit{core, header}, errors.Join(err, core.Agree(
		&sane.Controller{Key: func(uint32) (*capability.Key, error) { return key, nil }, Send: func(control.Message) {}},
		control.Terms{Lifetime: time.Hour, Rekey: time.Hour}))
}

// inProcess runs a core on AF_XDP ports, with the kernel path off. Workers are
// threads of this process, so the ports move to the namespace that nstest made for it.
func inProcess(makeCore func(*datapath.Cache) (datapath.Core, error)) contender {
	return contender{start: func(r *rig) error {
		if err := errors.Join(netlink.LinkSetNsPid(named(port1), os.Getpid()), netlink.LinkSetNsPid(named(port2), os.Getpid())); err != nil {
			return err
		}
		started := make(chan error)
		go func() { started <- startCore(r, makeCore) }() // off the rig's thread
		return <-started
	}}
}

func startCore(r *rig, makeCore func(*datapath.Cache) (datapath.Core, error)) error {
	r.onClose(func() { _ = errors.Join(netlink.LinkDel(named(port1)), netlink.LinkDel(named(port2))) })
	d, err := datapath.New(datapath.Config{CPUs: []int{r.cpu}, Queues: 2})
	if err != nil {
		return err
	}
	r.onClose(func() { _ = d.Close() })
	var core datapath.Core
	if d.Update(func() { core, err = makeCore(d.Cache()) }); err != nil {
		return err
	}
	d.SetCore(core)
	set, err := ports.New(d, ports.Config{Backend: "afxdp", StateDir: r.dir})
	if err != nil {
		return err
	}
	r.onClose(func() { _ = set.Close() })
	_, err1 := set.Add(port1, 1)
	_, err2 := set.Add(port2, 2)
	return errors.Join(err1, err2)
}

// BenchmarkCapabilityTransit compares checking a capability's layer with plain forwarding.
func BenchmarkCapabilityTransit(b *testing.B) {
	nstest.Require(b)
	measure := func(c contender) (rate traffic.Rate) {
		if err := c.stage(b.Context(), Options{Size: traffic.MinSize, Flows: 1, Time: time.Second}, func(ctx context.Context, loop traffic.Loop) (err error) {
			rate, err = loop.Rate(ctx)
			return err
		}); err != nil || rate.Lost != 0 {
			b.Fatalf("%d frames lost: %v", rate.Lost, err)
		}
		return rate
	}
	for b.Loop() {
		plain := measure(inProcess(func(*datapath.Cache) (datapath.Core, error) { return wire{}, nil })).FramesPerSecond
		checked := measure(inProcess(newTransit)).FramesPerSecond
		b.ReportMetric(plain, "plain-frames/s")
		b.ReportMetric(checked, "transit-frames/s")
		b.ReportMetric(100*checked/plain, "%")
	}
}
