package e2e

import (
	"encoding/binary"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
	"github.com/weirswitch/weir/testbed"
)

// A specimen is one kind of frame, from an address of its own.
type specimen struct {
	name string
	tags []packet.EtherType // innermost first
	over int                // bytes by which it exceeds the MTU, without its tags
	offloaded
}

func (s specimen) outerTag() packet.EtherType {
	if len(s.tags) == 0 {
		return 0
	}
	return s.tags[len(s.tags)-1]
}

const (
	firstSpecimen = 100 // the number of its sender
	receiver      = 2
	stranger      = 3 // never speaks, so frames to it are flooded
)

func specimens(mtu int) (all []specimen) {
	const q, ad = packet.TypeVLAN, packet.TypeSVLAN
	for _, tags := range [][]packet.EtherType{nil, {q}, {ad}, {q, q}, {q, ad}, {q, q, ad}} {
		for _, v6 := range []bool{false, true} {
			spec := func(proto packet.Proto, packetLen int) packet.Spec {
				s := packettest.Spec(firstSpecimen+len(all), receiver, proto, 1000, 80)
				if s.Flags = packet.ACK | packet.PSH; v6 {
					s.Src, s.Dst = packettest.IP6(1), packettest.IP6(2)
				}
				s.Payload = make([]byte, 100)
				s.Payload = make([]byte, packetLen+packet.EthernetLen+100-len(s.Frame()))
				for i := range s.Payload {
					s.Payload[i] = byte(i % 251)
				}
				return s
			}
			add := func(name string, over int, o offloaded) {
				for i, tag := range tags {
					if o.frame = packet.InsertTag(o.frame, tag, uint16(0xa00a+i)); o.Flags != 0 {
						o.SumStart += packet.TagLen
					}
				}
				all = append(all, specimen{fmt.Sprintf("%s, IPv6 %t, tags %04x", name, v6, tags), tags, over, o})
			}
			add("short", 0, offloaded{frame: spec(packet.ProtoUDP, 80).Frame()})
			for over := -1; over <= 2*packet.TagLen+1 && !v6; over++ {
				add(fmt.Sprintf("MTU%+d", over), over, offloaded{frame: spec(packet.ProtoUDP, mtu+over).Frame()})
			}
			add("unfinished TCP", 0, unfinished(spec(packet.ProtoTCP, 333).Frame(), 0))
			add("unfinished UDP", 0, unfinished(spec(packet.ProtoUDP, 333).Frame(), 0))
			add("TCP segment", 0, unfinished(spec(packet.ProtoTCP, 30000).Frame(), mtu-100))
			add("UDP segment", 0, unfinished(spec(packet.ProtoUDP, 9000+mtu).Frame(), mtu-100))
			if v6 {
				add("source-routed TCP segment", 0, sourceRouted(unfinished(spec(packet.ProtoTCP, 30000).Frame(), mtu-100)))
			}
			add("unfinished TCP in VXLAN", 0, inVXLAN(spec(packet.ProtoUDP, 80), unfinished(spec(packet.ProtoTCP, 333).Frame(), 0)))
		}
	}
	return all
}

// unfinished leaves the checksum to the card and, unless size is 0, the cutting too.
func unfinished(frame []byte, size int) offloaded {
	var l packet.Layout
	l.Parse(frame, false)
	packettest.Unfinish(frame)
	h := virtioHeader{Flags: unix.VIRTIO_NET_HDR_F_NEEDS_CSUM, Size: uint16(size), SumStart: uint16(l.L4), FieldOffset: 16}
	switch {
	case l.Proto == packet.ProtoUDP:
		h.Kind, h.FieldOffset = unix.VIRTIO_NET_HDR_GSO_UDP_L4, 6
	case l.Type == packet.TypeIPv4:
		h.Kind = unix.VIRTIO_NET_HDR_GSO_TCPV4
	default:
		h.Kind = unix.VIRTIO_NET_HDR_GSO_TCPV6
	}
	if size == 0 {
		h.Kind = unix.VIRTIO_NET_HDR_GSO_NONE
	}
	return offloaded{h, frame}
}

// sourceRouted sends an IPv6 packet by way of another host. Its checksum still covers the last.
func sourceRouted(o offloaded) offloaded {
	const ip, routingLen, segmentRouting = packet.EthernetLen, 24, 4
	header, last := o.frame[ip:][:packet.IPv6Len], slices.Clone(o.frame[ip+24:][:16])
	routing := append([]byte{header[6], routingLen/8 - 1, segmentRouting, 1, 0, 0, 0, 0}, last...)
	binary.BigEndian.PutUint16(header[4:], binary.BigEndian.Uint16(header[4:])+routingLen)
	header[6], header[packet.IPv6Len-1] = byte(packet.ProtoRouting), 77
	o.frame, o.SumStart = slices.Insert(o.frame, ip+packet.IPv6Len, routing...), o.SumStart+routingLen
	return o
}

// inVXLAN wraps a frame, without an outer checksum.
func inVXLAN(outer packet.Spec, inner offloaded) offloaded {
	outer.Payload = append([]byte{8, 0, 0, 0, 0, 0, 7, 0}, inner.frame...)
	frame := outer.Frame()
	binary.BigEndian.PutUint16(frame[len(frame)-len(outer.Payload)-2:], 0)
	inner.SumStart += uint16(len(frame) - len(inner.frame))
	return offloaded{inner.virtioHeader, frame}
}

// A portKind makes s1's ports pa and pb, and returns their far ends.
type portKind struct {
	name string
	mtu  int
	plug func(l lab, host string, mtu int) wireEnd
}

func plugVeth(l lab, host string, mtu int) wireEnd {
	l.sh("s1", fmt.Sprintf("ip link set dev %s down; ip link set dev %[1]s name p%[1]s mtu %d up", host, mtu))
	l.sh(host, fmt.Sprint("ip link set eth0 mtu ", mtu))
	return l.behind(host, "eth0")
}

// plainBridge joins two devices by a Linux bridge that does not look into IP.
const plainBridge = `for f in /proc/sys/net/bridge/bridge-nf-call-*; do [ ! -e $f ] || echo 0 >$f; done
	ip link add name br0 up type bridge mcast_snooping 0; ip link set %s master br0; ip link set %s master br0`

var portKinds = []portKind{
	{"veth", 1500, plugVeth},
	{"veth behind a bridge", 1500, func(l lab, host string, mtu int) wireEnd {
		// Generic XDP skips a frame that was redirected into a veth, as those of plugVeth are.
		l.sh("s1", fmt.Sprintf("ip link set dev %s down; ip link set dev %[1]s name p%[1]s mtu %d up", host, mtu))
		w := l.newTap(host, "wire")
		l.sh(host, "ip link set dev wire mtu 9000; ip link set eth0 address 02:ff:00:00:00:0"+host+"\n"+fmt.Sprintf(plainBridge, "wire", "eth0"))
		return w
	}},
	{"jumbo veth", 20000, plugVeth},
	{"tap", 1500, func(l lab, host string, _ int) wireEnd { return l.newTap("s1", "p"+host) }},
	{"macvlan", 1500, func(l lab, host string, _ int) wireEnd {
		l.sh("s1", fmt.Sprintf("ip link add name p%s up link %[1]s type macvlan mode passthru", host))
		return l.behind(host, "eth0")
	}},
	{"VXLAN", 1500, func(l lab, host string, mtu int) wireEnd {
		const end = "ip address add 10.%[1]d.0.%[2]d/24 dev %[3]s; ip link add name %[4]s mtu %[5]d up type vxlan id %[1]d remote 10.%[1]d.0.%[6]d dstport 4789 nolearning"
		net := int(host[0])
		l.sh("s1", fmt.Sprintf(end, net, 1, host, "p"+host, mtu, 2))
		l.sh(host, fmt.Sprintf(end, net, 2, "eth0", "tunnel", mtu, 1))
		return l.behind(host, "tunnel")
	}},
}

// difference gives the words by which docs/ports.md lists a known difference from the bridge,
// or nothing if the specimen must fare as it does there.
func difference(kind portKind, backend, log string, s specimen) string {
	switch tagBytes := packet.TagLen * len(s.tags); {
	case len(s.tags) > 0 && strings.Contains(log, "cannot see a VLAN tag"):
		return "loses a tag that its sender left to its card"
	case backend == "afpacket" && s.over+tagBytes > 0 && (s.outerTag() != packet.TypeVLAN || s.over+tagBytes > packet.TagLen):
		return "sends at most the MTU and one 802.1Q tag"
	}
	return ""
}

// bridgeTrial is one switch between two wire ends.
type bridgeTrial struct {
	lab
	a, b    wireEnd
	markers int
	losses  int // waits that ran out
}

// collect sends frames from a, and adds to got what arrives at b, by sender. It ends once a
// later frame has come through, and until holds.
func (r *bridgeTrial) collect(got map[packet.MAC][]string, frames []offloaded, until func() bool) {
	for _, f := range frames {
		r.a.send(f)
	}
	r.markers++
	marker, seen := packettest.UDP(1, stranger, uint16(r.markers)), false
	r.a.send(offloaded{frame: marker})
	for !seen || !until() {
		frame := r.b.receive(testbed.DefaultPatience >> min(r.losses, 7))
		if frame == nil {
			r.losses++
			return // the comparison tells what is missing
		}
		seen = seen || slices.Equal(frame, marker)
		got[packet.Ethernet(frame).Src()] = append(got[packet.Ethernet(frame).Src()], string(frame))
	}
}

// passes sends a frame between two hosts, and reports whether one of that sender's arrives.
func passes(from, to wireEnd, src, dst int) bool {
	from.send(offloaded{frame: packettest.UDP(src, dst, 9)})
	for frame := to.receive(20 * time.Millisecond); frame != nil; frame = to.receive(0) {
		if packet.Ethernet(frame).Src() == packettest.MAC(src) {
			return true
		}
	}
	return false
}

// run sends each specimen as a flood, a miss and a hit. want is how many frames to await of it.
func (r *bridgeTrial) run(all []specimen, want func(specimen) int) map[packet.MAC][]string {
	// Both ways, since a card may reset itself when the switch changes its offloads.
	nstest.Eventually(r.t, "the switch forwards", func() bool { return passes(r.b, r.a, receiver, 1) && passes(r.a, r.b, 1, receiver) })
	got := map[packet.MAC][]string{}
	for _, s := range all {
		flooded := offloaded{s.virtioHeader, slices.Clone(s.frame)}
		to := packettest.MAC(stranger)
		copy(flooded.frame, to[:])
		from := packet.Ethernet(s.frame).Src()
		for round, f := range []offloaded{flooded, s.offloaded, s.offloaded} {
			r.collect(got, []offloaded{f}, func() bool { return 3*len(got[from]) >= (round+1)*want(s) })
		}
	}
	for _, frames := range got {
		slices.Sort(frames)
	}
	return got
}

func TestTheSameFramesComeOutAsFromTheLinuxBridge(t *testing.T) {
	begin(t)
	manual, err := os.ReadFile("../docs/ports.md")
	must(t, err)
	for _, kind := range portKinds {
		t.Run(kind.name, func(t *testing.T) {
			t.Parallel()
			l := up(t, "switches: {s1: {stopped: true}}\nhosts: {a: {}, b: {}}\nlinks: [{ends: [a, s1], mtu: 9000}, {ends: [b, s1], mtu: 9000}]")
			trial, all := &bridgeTrial{lab: l, a: kind.plug(l, "a", kind.mtu), b: kind.plug(l, "b", kind.mtu)}, specimens(kind.mtu)
			udpSegments := takesUDPSegments(l)
			all = slices.DeleteFunc(all, func(s specimen) bool {
				// When QEMU's e1000e inserts a tag, it overwrites one that the frame has already.
				return s.Kind == unix.VIRTIO_NET_HDR_GSO_UDP_L4 && !udpSegments || kind.name == "e1000e" && len(s.tags) > 1
			})
			l.sh("s1", fmt.Sprintf(plainBridge, "pa", "pb"))
			reference := trial.run(all, func(specimen) int { return 0 })
			l.sh("s1", "ip link del br0")
			wanted := func(s specimen) []string { return reference[packet.Ethernet(s.frame).Src()] }
			for _, s := range all {
				if s.over <= 0 && len(s.tags) <= 2 && len(wanted(s)) < 3 {
					t.Fatalf("%s: the bridge forwarded %d frames", s.name, len(wanted(s)))
				}
			}
			for _, m := range modes {
				if m.kernelPath == "off" && (m.backend == "afpacket" || m.backend == "afxdp-generic") {
					continue
				}
				p := l.runSwitch("s1", "--backend", m.backend, "--kernel-path", m.kernelPath, "--workers", "2", "pa", "pb")
				got := trial.run(all, func(s specimen) int {
					if difference(kind, m.backend, p.log, s) != "" {
						return 0
					}
					return len(wanted(s))
				})
				p.stop()
				for _, s := range all {
					frames, words := got[packet.Ethernet(s.frame).Src()], difference(kind, m.backend, p.log, s)
					if !slices.Equal(frames, wanted(s)) && (words == "" || !strings.Contains(string(manual), words)) {
						t.Errorf("%v, %s: %s\nthe bridge: %s\n%s", m, s.name, describe(frames), describe(wanted(s)), words)
					}
				}
			}
		})
	}
}

// takesUDPSegments reports whether a tap can be handed one, as it can from Linux 6.2.
func takesUDPSegments(l lab) bool {
	s := packettest.Spec(1, 2, packet.ProtoUDP, 1000, 80)
	s.Payload = make([]byte, 3000)
	return l.newTap("s1", "probe").write(unfinished(s.Frame(), 1000)) == nil
}

func describe(frames []string) string {
	if len(frames) == 0 {
		return "no frames"
	}
	return fmt.Sprintf("%d frames, the first of %d bytes: %.90x", len(frames), len(frames[0]), frames[0])
}
