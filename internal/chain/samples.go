package chain

import (
	"fmt"
	"net/netip"
	"slices"
	"strconv"

	"github.com/weirswitch/weir/internal/middlebox"
	"github.com/weirswitch/weir/internal/packet"
)

// maxSamples bounds the work of the checks, which try every kind of frame.
const maxSamples = 200_000

var errTooComplex = fmt.Errorf("the chains tell more than %d kinds of traffic apart, too many to check; merge chains with the same via", maxSamples)

// samples returns a tuple for each set of paths that some tuple matches.
func samples(paths []*Path) ([]Tuple, error) {
	protos, ports := []packet.Proto{packet.ProtoTCP, packet.ProtoUDP, packet.ProtoSCTP, 255}, []uint16{1}
	addrs := []netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()}
	for _, p := range paths { // the reverse paths supply the source fields
		for _, proto := range p.selector.Proto {
			protos = append(protos, packet.Proto(proto))
		}
		for _, r := range p.selector.Port {
			ports = append(ports, r.Low, max(r.High+1, 1))
		}
		for _, prefix := range p.selector.Dst {
			addrs = append(addrs, prefix.Addr(), beyond(prefix.Prefix))
		}
	}
	slices.Sort(protos)
	slices.Sort(ports)
	slices.SortFunc(addrs, netip.Addr.Compare)
	protos, ports, addrs = slices.Compact(protos), slices.Compact(ports), slices.Compact(addrs)

	type partial struct {
		Tuple
		paths []int
	}
	all := make([]int, len(paths))
	for i := range all {
		all[i] = i
	}
	level := []partial{{paths: all}}
	for field, choices := range [tupleFields]int{len(protos), len(ports), len(ports), len(addrs), len(addrs)} {
		var next []partial
		var key []byte
		var kept []int
		seen := map[string]bool{}
		for _, from := range level {
			for i := range choices {
				t := from.Tuple
				switch {
				case field == 0:
					t.Proto = protos[i]
				case field == 1 && t.Proto.HasPorts():
					t.DstPort = ports[i]
				case field == 2 && t.Proto.HasPorts():
					t.SrcPort = ports[i]
				case field == 3 && addrs[i].IsValid():
					t.Dst = addrs[i]
				case field == 4 && addrs[i].BitLen() == t.Dst.BitLen():
					t.Src = addrs[i]
				case field >= 3:
					continue
				}
				key, kept = strconv.AppendBool(append(key[:0], byte(t.Dst.BitLen())), field < 2 && t.Proto.HasPorts()), kept[:0]
				for _, n := range from.paths {
					if paths[n].selector.allowsField(field, &t) {
						key, kept = append(key, byte(n), byte(n>>8)), append(kept, n)
					}
				}
				if len(kept) > 0 && !seen[string(key)] {
					seen[string(key)], next = true, append(next, partial{t, slices.Clone(kept)})
				}
			}
			if len(next) > maxSamples {
				return nil, errTooComplex
			}
		}
		level = next
	}
	tuples := make([]Tuple, len(level))
	for i := range level {
		tuples[i] = level[i].Tuple
	}
	return tuples, nil
}

// beyond is the first address after a prefix, or an invalid one.
func beyond(p netip.Prefix) netip.Addr {
	b := p.Addr().AsSlice()
	for bit := p.Bits(); bit < len(b)*8; bit++ {
		b[bit/8] |= 0x80 >> (bit % 8)
	}
	last, _ := netip.AddrFromSlice(b)
	return last.Next()
}

// origins returns an origin for each combination of a port, an address and a
// VLAN that the paths name, or do not name.
func origins(paths []*Path) []Origin {
	places, macs, vlans := map[middlebox.Place]bool{{}: true}, map[packet.MAC]bool{{}: true}, map[uint16]bool{0: true}
	for _, p := range paths {
		for _, l := range slices.Concat(p.chain.From, p.chain.To) {
			places[l.Place], macs[l.MAC], vlans[l.VLAN] = true, true, true
		}
	}
	var list []Origin
	for place := range places {
		for mac := range macs {
			for vlan := range vlans {
				list = append(list, Origin{Switch: place.Switch, PortName: place.Port, MAC: mac, VLAN: vlan})
			}
		}
	}
	return list
}
