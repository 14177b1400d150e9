// Package afpacket is the port backend that works on any Ethernet device,
// without BPF. It cuts offloaded segments, finishes checksums and puts back
// VLAN tags, and spreads flows over the workers by their hash.
package afpacket

import (
	"fmt"

	"github.com/weirswitch/weir/datapath/port"
	"github.com/weirswitch/weir/datapath/port/internal/packetsock"
)

// Port is a device reached through packet sockets.
type Port struct {
	name  string
	index int
	group packetsock.Group
}

// New makes a port on the device with this name and interface index.
func New(name string, index int) *Port { return &Port{name: name, index: index} }

// Info implements port.Port. A packet socket sees the device as one queue.
func (p *Port) Info() port.Info { return port.Info{Name: p.name, Backend: "afpacket", Queues: 1} }

// Open implements port.Port.
func (p *Port) Open(pool *port.Pool, _, _ int) (port.Lane, error) {
	socket, err := packetsock.Open(pool, p.index, &p.group)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", p.name, err)
	}
	return socket, nil
}

// Close implements port.Port.
func (p *Port) Close() error { return nil }
