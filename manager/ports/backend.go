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
	"github.com/weirswitch/weir/internal/netdev"
)

const (
	native  = "afxdp"
	generic = "afxdp-generic"
	packets = "afpacket"
)

// candidates are the backends that each choice allows, best first.
var candidates = map[string][]string{
	"auto":  {native, generic, packets},
	native:  {native, generic},
	generic: {generic},
	packets: {packets},
}

// backend is an open port.
type backend struct {
	name, why string
	options   afxdp.Options
	zeroCopy  bool
	program   *bpf.Program // nil for afpacket
	port      *afxdp.Port
}

// fits reports whether the backend can go on with this MTU and these queues.
func (b *backend) fits(mtu, queues int) bool {
	o := b.options
	o.MTU, o.Queues = mtu, queues
	return b.name == packets || b.options.Suits(o)
}

func (b *backend) release() (err error) {
	if b.port != nil {
		err = b.port.Close()
	}
	if b.program != nil {
		err = errors.Join(err, b.program.Close())
	}
	return err
}

// open gives the datapath the device, on the best backend that works.
func (m *member) open(d netdev.Device) error {
	var refusals []string
	for _, name := range candidates[m.config.Backend] {
		b := &backend{name: name, options: afxdp.Options{
			Name: m.name, Index: d.Index, MTU: d.MTU, Queues: d.Queues, Generic: name == generic, BusyPoll: m.config.BusyPoll,
		}}
		if err := m.start(b); err != nil {
			refusals = append(refusals, name+": "+strings.TrimPrefix(errors.Join(err, b.release()).Error(), m.name+": "))
			continue
		}
		switch {
		case refusals != nil:
			b.why = "the best that works (" + strings.Join(refusals, "; ") + ")"
		case name != native:
			b.why = "chosen by --backend"
		case b.zeroCopy:
			b.why = "driver " + d.Driver + " has native XDP with zero-copy"
		default:
			b.why = "driver " + d.Driver + " has native XDP, in copy mode"
		}
		m.backend = b
		m.log.Info("port open", zap.Uint32("number", uint32(m.number)), zap.String("backend", name), zap.String("why", b.why))
		return nil
	}
	cure := "find the cause: weir doctor " + m.name
	if !slices.Contains(candidates[m.config.Backend], packets) {
		cure += ", or use --backend afpacket"
	}
	return fmt.Errorf("%s: no backend works (%s)\n  %s", m.name, strings.Join(refusals, "; "), cure)
}

func (m *member) start(b *backend) (err error) {
	o := b.options
	if b.name == packets {
		return m.dp.AddPort(m.number, afpacket.New(o.Name, o.Index))
	}
	if b.program, err = m.dp.Program(m.number, bpf.Options{Generic: o.Generic, Frags: o.Frags(), Queues: o.Queues, MaxLen: o.MaxLen()}); err != nil {
		return err
	}
	if b.port, err = afxdp.New(o, b.program.XDP, b.program.Sockets); err != nil {
		return err
	}
	err = m.dp.AddPort(m.number, b.port)
	b.zeroCopy = b.port.ZeroCopy()
	return err
}
