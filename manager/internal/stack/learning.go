package stack

import (
	"cmp"
	crand "crypto/rand"
	"errors"

	"github.com/weirswitch/weir/internal/combine"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/metrics"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/manager/ports"
	"github.com/weirswitch/weir/switchcore/learning"
	"github.com/weirswitch/weir/switchcore/rstp"
)

// learningMode is a bridge, with or without the spanning tree.
type learningMode struct {
	*learning.Core
	s   *Stack
	stp bool
}

func newLearning(s *Stack) *learningMode {
	l := &learningMode{s: s, stp: s.settings.Uses.Has(combine.STP)}
	s.dp.Update(func() { l.Core = learning.New(s.cache, learning.Config{}) })
	if l.stp {
		s.dp.Update(func() { l.StartSTP(s.settings.STPPriority, BridgeAddress(s.config.Ports.List())) })
		s.config.Ports.Subscribe(func(ports.Event) { l.describeDevices() })
		l.describeDevices()
	}
	return l
}

// BridgeAddress is the lowest address of the ports, or a random local one.
func BridgeAddress(list []ports.Status) (address packet.MAC) {
	for _, p := range list {
		if p.MAC.IsStation() && (!address.IsStation() || p.MAC.Compare(address) < 0) {
			address = p.MAC
		}
	}
	if !address.IsStation() {
		address[0] = 0x02
		_, _ = crand.Read(address[1:]) // never fails
	}
	return address
}

func (l *learningMode) describeDevices() {
	l.s.dp.Update(func() {
		devices := map[flow.Port]learning.Device{}
		for _, p := range l.s.config.Ports.List() {
			devices[p.Number] = learning.Device{MAC: p.MAC, Speed: p.Speed}
		}
		l.SetDevices(devices)
	})
}

func (l *learningMode) configure(s *Settings) {
	config := learning.Config{Ageing: s.Ageing, AddressLimit: s.AddressLimit, Ports: map[flow.Port]learning.Port{}}
	for n, p := range s.Ports {
		config.Ports[n] = p.Learning
	}
	l.Configure(config)
}

func (*learningMode) enter()              {}
func (*learningMode) leave()              {}
func (*learningMode) needs() needs        { return needs{} }
func (*learningMode) setLegs([]flow.Port) {}
func (l *learningMode) hosts() any        { return l.Hosts() }

// Hosts lists the learned addresses, with whatever else the way of forwarding knows of them.
func (s *Stack) Hosts() (list any) {
	s.dp.Harvest()
	s.dp.Update(func() { list = s.forwarding.hosts() })
	return list
}

// STP describes the spanning tree, and names the ports.
func (s *Stack) STP() (status rstp.Status, names map[flow.Port]string, err error) {
	l, learns := s.forwarding.(*learningMode)
	if !learns || !l.stp {
		return status, nil, errors.New("this switch runs no spanning tree; start it with --stp")
	}
	names = map[flow.Port]string{}
	s.dp.Update(func() {
		status = l.STP()
		for n, p := range s.settings.Ports {
			names[n] = p.Name
		}
	})
	return status, names, nil
}

func (l *learningMode) collect(m metrics.Sink) {
	tree, names, err := l.s.STP()
	if err != nil {
		return
	}
	m.Flag("stp_root", "Whether this switch is the root of the spanning tree.", tree.Root == tree.Bridge)
	m.Counter("stp_topology_changes_total", "Times that a port toward a bridge joined the tree.", tree.Changes)
	for _, p := range tree.Ports {
		name := cmp.Or(names[p.Number], p.Number.String())
		m.Flag("stp_port_forwarding", "Whether the spanning tree lets the port forward.", p.State == rstp.Forwarding, "port", name)
		m.Counter("stp_bpdus_sent_total", "BPDUs sent since the link came up.", p.Sent, "port", name)
		m.Counter("stp_bpdus_received_total", "Valid BPDUs received since the link came up.", p.Received, "port", name)
	}
}
