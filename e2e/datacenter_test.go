package e2e

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/manager"
	"github.com/weirswitch/weir/testbed"
)

// This file has what the tests of chains share.

var (
	clientMAC, web1MAC = packet.MAC{2, 5: 1}, packet.MAC{2, 5: 0x11}
	clientIP, web1IP   = netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("10.0.0.11")
	firewalls          = []string{"fw1", "fw2"}
)

// datacenter is the example's lab, with both firewalls working.
func datacenter(t testing.TB) lab {
	t.Helper()
	file, err := testbed.Load("../examples/datacenter/lab.yaml")
	must(t, err)
	l := upFile(t, file)
	l.do("fw1 runs ip -o link show br0 => state UP", "fw2 runs ip -o link show br0 => state UP", "client reaches lb http 80")
	l.awaitStates("alive", "alive", "s1", "s2")
	return l
}

func firewallScript(t testing.TB) string {
	path, err := filepath.Abs("../examples/datacenter/firewall.sh")
	must(t, err)
	return "sh " + path
}

func (l lab) rewrite(node, file, text string) {
	l.t.Helper()
	must(l.t, os.WriteFile(filepath.Join(l.Node(node).StateDir(), file), []byte(text), 0o600))
}

// awaitStates waits until the nodes hold fw1 and fw2 to be in these states.
func (l lab) awaitStates(fw1, fw2 string, nodes ...string) {
	l.t.Helper()
	for _, node := range nodes {
		nstest.Eventually(l.t, fmt.Sprintf("%s has fw1 %s and fw2 %s", node, fw1, fw2), func() bool {
			all := show[manager.Chains](l, node, "chains")
			return !all.Updating && len(all.Boxes) >= 2 && all.Boxes[0].State == fw1 && all.Boxes[1].State == fw2
		})
	}
}

func (l lab) dialFromClient(network, address string, patience time.Duration) (conn net.Conn, err error) {
	err = l.Node("client").Enter(func() (err error) {
		conn, err = net.DialTimeout(network, address, patience)
		return err
	})
	return conn, err
}

// fetchMarked asks for a page with the mark in its path, and reports whether it came.
func (l lab) fetchMarked(server, mark string) bool {
	conn, err := l.dialFromClient("tcp", server+":80", 500*time.Millisecond)
	if err != nil {
		return false
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(2 * time.Second))
	fmt.Fprintf(conn, "GET /%s HTTP/1.0\r\n\r\n", mark)
	page, _ := io.ReadAll(conn)
	return bytes.Contains(page, []byte("web"))
}

// sighting is a TCP or UDP frame in a capture.
type sighting struct {
	src, dst netip.AddrPort
	frame    []byte
}

// sightings lists a capture's frames that hold the mark.
func sightings(frames [][]byte, mark string) (list []sighting) {
	for _, frame := range frames {
		var l packet.Layout
		if l.Parse(frame, false); l.L4 != 0 && l.Proto.HasPorts() && bytes.Contains(frame, []byte(mark)) {
			src, dst := l.Endpoints(frame)
			list = append(list, sighting{src, dst, frame})
		}
	}
	return list
}

func datagramToWeb1(port uint16, mark string) []byte {
	return packet.Spec{
		SrcMAC: clientMAC, DstMAC: web1MAC, Src: clientIP, Dst: web1IP, Proto: packet.ProtoUDP, SrcPort: port, DstPort: 5000, Payload: []byte(mark),
	}.Frame()
}

// spread tells which firewall each of 32 flows crosses on its way to web1.
func (l lab) spread() map[uint16]string {
	l.t.Helper()
	const flows = 32
	taps := map[string]func() [][]byte{"fw1": l.tap("fw1", "eth1"), "fw2": l.tap("fw2", "eth1")}
	web1, owners, round := l.tap("web1", "eth0"), map[uint16]string{}, 0
	nstest.Eventually(l.t, "every flow arrives through a firewall", func() bool {
		mark := fmt.Sprintf("<%d>", round)
		for name, frames := range taps {
			for _, s := range sightings(frames(), mark) {
				owners[s.src.Port()] = name
			}
		}
		if len(owners) == flows && len(sightings(web1(), mark)) >= flows {
			return true
		}
		round++
		for port := range uint16(flows) {
			must(l.t, l.Node("client").Send(datagramToWeb1(2000+port, fmt.Sprintf("<%d>", round))))
		}
		time.Sleep(100 * time.Millisecond)
		return false
	})
	return owners
}
