package manager

import (
	"cmp"
	crand "crypto/rand"
	"errors"
	"fmt"
	"math"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/metrics"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/rpc"
	"github.com/weirswitch/weir/manager/ports"
	"github.com/weirswitch/weir/switchcore/learning"
	"github.com/weirswitch/weir/switchcore/rstp"
)

// STPConfig is the spanning tree's settings.
type STPConfig struct {
	STP         bool `yaml:"stp"`
	STPPriority int  `yaml:"stp-priority"`
}

// ShowSTP is a call of the admin socket.
const ShowSTP rpc.Route[rpc.None, STPInfo] = "stp"

// STPInfo is the spanning tree, with the names of the ports.
type STPInfo struct {
	rstp.Status
	Names map[flow.Port]string `json:"names"`
}

func (c *Config) checkSTP() error {
	switch p := c.STPPriority; {
	case p < 0 || p > math.MaxUint16 || p%rstp.PriorityStep != 0:
		return fmt.Errorf("stp-priority is a multiple of %d from 0 to 61440, not %d", rstp.PriorityStep, p)
	case c.STP && c.forwarding() == "openflow":
		return errors.New("--stp is for the learning switch; under OpenFlow, loops are the controller's job\n  leave it out, or add --forwarding learning")
	}
	return nil
}

// startSTP comes before the learning core sees its first frame.
func (s *Switch) startSTP() {
	if !s.config.STP {
		rpc.Handle(&s.admin, ShowSTP, func(rpc.None) (STPInfo, error) {
			return STPInfo{}, errors.New("this switch runs no spanning tree; start it with --stp")
		})
		return
	}
	s.datapath.Update(func() { s.learning.StartSTP(uint16(s.config.STPPriority), bridgeAddress(s.ports.List())) })
	describe := func(ports.Event) {
		s.datapath.Update(func() {
			devices := map[flow.Port]learning.Device{}
			for _, p := range s.ports.List() {
				devices[p.Number] = learning.Device{MAC: p.MAC, Speed: p.Speed}
			}
			s.learning.SetDevices(devices)
		})
	}
	s.ports.Subscribe(describe)
	describe(ports.Event{})
	rpc.Handle(&s.admin, ShowSTP, func(rpc.None) (STPInfo, error) { return s.stpInfo(), nil })
	s.collectors = append(s.collectors, s.collectSTP)
}

// bridgeAddress is the lowest address of the ports, or a random local one.
func bridgeAddress(list []ports.Status) (address packet.MAC) {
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

func (s *Switch) stpInfo() STPInfo {
	info := STPInfo{Names: map[flow.Port]string{}}
	s.datapath.Update(func() { info.Status = s.learning.STP() })
	for _, p := range s.ports.List() {
		info.Names[p.Number] = p.Name
	}
	return info
}

func (s *Switch) collectSTP(m metrics.Sink) {
	info := s.stpInfo()
	m.Flag("stp_root", "Whether this switch is the root of the spanning tree.", info.Root == info.Bridge)
	m.Counter("stp_topology_changes_total", "Times that a port toward a bridge joined the tree.", info.Changes)
	for _, p := range info.Ports {
		name := cmp.Or(info.Names[p.Number], p.Number.String())
		m.Flag("stp_port_forwarding", "Whether the spanning tree lets the port forward.", p.State == rstp.Forwarding, "port", name)
		m.Counter("stp_bpdus_sent_total", "BPDUs sent since the link came up.", p.Sent, "port", name)
		m.Counter("stp_bpdus_received_total", "Valid BPDUs received since the link came up.", p.Received, "port", name)
	}
}
