//go:build soak

package e2e

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net"
	"sync/atomic"
	"testing"
	"time"

	rawsocket "github.com/mdlayher/packet"
	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

// The soak's UDP ports. The verdict on the one after deniedPort changes with reloads.
const (
	allowedPort = 7000
	deniedPort  = 7001
	soakPorts   = 3

	soakMark = "soak frame"
	soakTick = 25 * time.Millisecond
)

// soakTraffic is frames from every host to every other, on each port, all the time.
type soakTraffic struct {
	tick          atomic.Uint32
	sent, arrived [soakPorts]atomic.Uint64
	newest        [4][4]atomic.Uint32 // by sender and target: when the newest allowed flow to arrive began
	leak          atomic.Pointer[string]
}

// stamp follows soakMark in each frame.
type stamp struct {
	From, To, Port uint8 // Port counts from allowedPort
	Began          uint32
}

func (l lab) startTraffic(seed uint64) *soakTraffic {
	traffic, random := new(soakTraffic), rand.New(rand.NewPCG(seed, 0))
	var conns []*rawsocket.Conn
	for i, host := range soakHosts {
		must(l.t, l.Node(host).Enter(func() error {
			link, err := net.InterfaceByName("eth0")
			if err != nil {
				return err
			}
			conn, err := rawsocket.Listen(link, rawsocket.Raw, unix.ETH_P_ALL, nil)
			conns = append(conns, conn)
			return err
		}))
		conn := conns[i]
		l.t.Cleanup(func() { conn.Close() })
		background(l.t, func(context.Context) { traffic.receive(conn, i) })
	}

	// A flow is named by the tick at which it began, which gives its source port.
	var began [4][4][soakPorts]uint32
	background(l.t, func(context.Context) {
		time.Sleep(soakTick)
		tick := traffic.tick.Add(1)
		for from, conn := range conns {
			to := (from + 1 + random.IntN(len(conns)-1)) % len(conns)
			for port := range soakPorts {
				flow := &began[from][to][port]
				if random.IntN(16) == 0 {
					*flow = tick
				}
				spec := packettest.Spec(from+1, to+1, packet.ProtoUDP, uint16(20000+*flow%40000), uint16(allowedPort+port))
				spec.Payload, _ = binary.Append([]byte(soakMark), binary.BigEndian, stamp{uint8(from), uint8(to), uint8(port), *flow})
				spec.Payload = append(spec.Payload, make([]byte, random.IntN(1400))...)
				// Sending fails while the host's link is down.
				if _, err := conn.WriteTo(spec.Frame(), &rawsocket.Addr{HardwareAddr: spec.DstMAC[:]}); err == nil {
					traffic.sent[port].Add(1)
				}
			}
		}
	})
	return traffic
}

// receive counts the next frame at a host, if one for it comes soon.
func (s *soakTraffic) receive(conn *rawsocket.Conn, host int) {
	var frame [2048]byte
	_ = conn.SetReadDeadline(time.Now().Add(silence))
	n, _, err := conn.ReadFrom(frame[:])
	if err != nil { // the deadline, or a link that went down
		return
	}
	// The host's own ICMP errors quote the mark too.
	if n < 12 || packet.MAC(frame[6:12]) == packettest.MAC(host+1) {
		return
	}
	var got stamp
	_, rest, _ := bytes.Cut(frame[:n], []byte(soakMark))
	if _, err := binary.Decode(rest, binary.BigEndian, &got); err != nil || int(got.To) != host {
		return
	}
	s.arrived[got.Port].Add(1)
	switch allowedPort + int(got.Port) {
	case allowedPort:
		s.newest[got.From][host].Store(got.Began)
	case deniedPort:
		leak := fmt.Sprintf("at %s a denied frame from %s reached %s: %x", time.Now().Format("15:04:05.000"), soakHosts[got.From], soakHosts[host], frame[:min(n, 96)])
		s.leak.CompareAndSwap(nil, &leak)
	}
}

// awaitAllowed waits until a flow that began after the call has arrived, for every pair of hosts.
func (s *soakTraffic) awaitAllowed(t testing.TB) {
	t.Helper()
	now := s.tick.Load()
	for from, sender := range soakHosts {
		for to, target := range soakHosts {
			nstest.Eventually(t, "a new flow from "+sender+" to reach "+target, func() bool { return from == to || s.newest[from][to].Load() > now })
		}
	}
}
