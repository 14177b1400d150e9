package ports

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/bpf"
	"github.com/weirswitch/weir/datapath/port/afpacket"
	"github.com/weirswitch/weir/datapath/port/afxdp"
	"github.com/weirswitch/weir/datapath/port/tc"
	"github.com/weirswitch/weir/internal/netdev"
)

const (
	auto    = "auto"
	hooked  = "tc"
	native  = "afxdp"
	generic = "afxdp-generic"
	packets = "afpacket"
)

// backend is an open port.
type backend struct {
	name, why string
	tc        *tc.Port // the whole of the tc backend, and the side of the XDP ones; may be nil for those

	// For the XDP backends:
	options  afxdp.Options
	program  *bpf.Program
	xdp      *afxdp.Port
	zeroCopy bool
	rule     rule
}

// fits reports whether the backend can go on with this MTU and these queues.
func (b *backend) fits(mtu, queues int) bool {
	o := b.options
	if o.MTU = mtu; !b.rule.addsQueues {
		o.Queues = queues
	}
	return b.xdp == nil || b.options.Suits(o)
}

func (b *backend) release() (err error) {
	if b.xdp != nil {
		err = b.xdp.Close()
	}
	if b.tc != nil {
		err = errors.Join(err, b.tc.Close())
	}
	if b.program != nil {
		err = errors.Join(err, b.program.Close())
	}
	return err
}

// open gives the datapath the device, on the best backend that works.
func (m *member) open(d netdev.Device) error {
	var refusals []string
	candidates := m.config.candidates(d)
	for _, name := range candidates {
		b := &backend{name: name}
		if err := m.start(b, d); err != nil {
			refusals = append(refusals, name+": "+strings.TrimPrefix(errors.Join(err, b.release()).Error(), d.Name+": "))
			continue
		}
		switch {
		case refusals != nil:
			b.why = "the best that works (" + strings.Join(refusals, "; ") + ")"
		case b.zeroCopy:
			b.why = "driver " + d.Driver + " has native XDP with zero-copy"
		case name == native:
			b.why = "driver " + d.Driver + " has native XDP, in copy mode"
		case m.config.Backend != auto:
			b.why = "chosen by --backend"
		default:
			b.why = "frames of driver " + d.Driver + " are socket buffers already"
		}
		m.backend = b
		m.log.Info("port open", zap.Uint32("number", uint32(m.number)), zap.String("backend", name), zap.String("why", b.why))
		m.unsent.follow(m.number, d.Index, b)
		if d.HasIngressFilters() {
			m.log.Warn("the interface has tc filters on its ingress, which will not see the frames that the switch takes")
		}
		return nil
	}
	cure := "find the cause: weir doctor " + d.Name
	if m.config.ZeroCopy == ZeroCopyOn {
		cure += ", or use --zero-copy auto"
	} else if !slices.Contains(candidates, packets) {
		cure += ", or use --backend auto"
	}
	return fmt.Errorf("%s: no backend works (%s)\n  %s", m.name, strings.Join(refusals, "; "), cure)
}

func (m *member) start(b *backend, d netdev.Device) (err error) {
	switch b.name {
	case packets:
		return m.dp.AddPort(m.number, afpacket.New(d.Name, d.Index))
	case hooked:
		if b.tc, err = m.attachTC(d); err != nil {
			return err
		}
		return m.dp.AddPort(m.number, b.tc)
	}
	return m.startXDP(b, d)
}

func (m *member) attachTC(d netdev.Device) (*tc.Port, error) {
	hub, err := m.tcHub()
	if err != nil {
		return nil, err
	}
	return hub.Attach(d.Name, d.Index, func(settings []byte) (func(), error) { return m.dp.Steer(m.number, settings) })
}

func (m *member) startXDP(b *backend, d netdev.Device) (err error) {
	r := rules[d.Driver]
	if b.name == native {
		if features, known := d.XDPFeatures(); r.noNative != "" {
			return errors.New(r.noNative)
		} else if known && features&netdev.XDPRedirect == 0 && d.Kind == "" {
			return fmt.Errorf("driver %s has no native XDP", d.Driver)
		}
	}
	if err := m.lease.SuitXDP(); err != nil {
		return err
	}
	b.rule = r
	b.options = afxdp.Options{
		Name: d.Name, Index: d.Index, MTU: d.MTU, Queues: d.Queues, Generic: b.name == generic,
		BusyPoll: m.config.BusyPoll, Copying: m.config.copying(m.dp.KernelPath()), DeviceCounts: r.countsRefusals,
	}
	side := bpf.SocketSide
	var noTC error
	if b.tc, noTC = m.attachTC(d); noTC == nil {
		side, b.options.Side = bpf.TCSide, b.tc
	}
	if b.program, err = m.loadXDP(b.options, d, side); err != nil {
		return err
	}
	if b.xdp, err = afxdp.New(b.options, b.program.XDP, b.program.Sockets); err != nil {
		return err
	}
	if err := m.dp.AddPort(m.number, b.xdp); err != nil {
		return err
	}
	if b.zeroCopy = b.xdp.ZeroCopy(); noTC != nil {
		m.log.Warn("without the tc program, frames toward a port that takes no XDP redirects go through the workers", zap.Error(noTC))
	}
	return nil
}

func (m *member) loadXDP(o afxdp.Options, d netdev.Device, side bpf.Side) (*bpf.Program, error) {
	offloads := rules[d.Driver].offloads
	options := bpf.Options{Generic: o.Generic, Frags: o.Frags(), Queues: o.Queues, MaxLen: o.MaxLen(), Side: side, Offloads: offloads || o.Generic}
	if offloads && !o.Generic {
		seeing := options
		seeing.HiddenTags = d.Index
		if program, err := m.dp.Program(m.number, seeing); err == nil {
			return program, nil
		}
	}
	if offloads || d.Kind != "" && !rules[d.Driver].tagsInBytes {
		const blind = "XDP here cannot see a VLAN tag that the sender left to its card, and takes such a frame for untagged"
		if m.config.Backend == auto {
			return nil, errors.New(blind)
		}
		m.log.Warn(blind + "; --backend auto keeps the tag")
	}
	return m.dp.Program(m.number, options)
}
