package e2e

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/weirswitch/weir/controller"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

// sample is a random network of packettest's hosts, with policies for it.
type sample struct {
	switches, hosts []string
	ends            []string // each HOST/SWITCH
	links           []string
	policies        []string
}

var sampleServices = []string{"udp/7000", "udp/7001", "tcp/7000"}

func newSample(seed uint64) (s sample) {
	r := rand.New(rand.NewPCG(seed, 9))
	pick := func(list ...string) string { return list[r.IntN(len(list))] }
	for i := range 3 + r.IntN(2) {
		name := fmt.Sprint("s", i+1)
		for n, peer := range r.Perm(i) {
			if n == 0 || r.IntN(2) == 0 {
				s.links = append(s.links, s.switches[peer]+" "+name)
			}
		}
		s.switches = append(s.switches, name)
	}
	s.hosts = []string{"a", "b", "c", "d"}
	for _, host := range s.hosts {
		at := pick(s.switches...)
		s.links, s.ends = append(s.links, host+" "+at), append(s.ends, host+"/"+at)
	}
	condition := func() string {
		return pick("", "", "!") + pick(
			pick("hsrc", "hdst")+"("+pick(s.hosts...)+")", pick("apsrc", "apdst")+"("+pick(s.switches...)+")",
			"in("+pick("red", "blue")+", "+pick("HSRC", "HDST")+")", fmt.Sprintf("tpdst(%q)", pick("udp", "7000", "udp/7001")),
			"protocol("+pick("udp", "tcp")+")")
	}
	for range 3 {
		var text string
		for _, layer := range []string{"first", "second"} {
			text += fmt.Sprintf("layer %s\nallow() <= %s\n", layer, condition()+pick(" ^ ", " | ")+condition())
			text += fmt.Sprintf("deny() <= %s ^ %s\n%s() <= %s ^ %s\n", condition(), condition(), pick("allow", "deny"), condition(), condition())
		}
		s.policies = append(s.policies, text)
	}
	return s
}

func (s sample) up(t *testing.T, mode string) lab {
	var switches, hosts, registered string
	for _, name := range s.switches {
		switches += fmt.Sprintf("  %s: {flags: --flows 4096}\n", name)
	}
	for i, name := range s.hosts {
		mac, ip, ip6 := packettest.MAC(i+1), packettest.IP(i+1), packettest.IP6(i+1)
		hosts += fmt.Sprintf("  %s: {mac: %q, addresses: [%v/24, %v/64]}\n", name, mac, ip, ip6)
		registered += fmt.Sprintf("  %s: {mac: [%q], ip: [%v, %q]}\n", name, mac, ip, ip6)
	}
	network := fmt.Sprintf("version: 1\npolicy: policy\nenforcement: %s\nswitches: [%s]\naddresses: {subnet: 10.0.0.0/24, subnet6: \"fd00::/64\"}\n"+
		"groups: {red: [a, b], blue: [b, c]}\nhosts:\n%s", mode, strings.Join(s.switches, ", "), registered)
	return up(t, "controller: {uplinks: s1, config: %q, files: {policy: %q}}\nswitches:\n%shosts:\n%slinks: [%s]\n",
		network, s.policies[0], switches, hosts, strings.Join(s.links, ", "))
}

// cell is a flow and the matrix's verdict on it.
type cell struct {
	name     string
	from, to int
	spec     packet.Spec
	allowed  bool
}

// cells asks `weir policy matrix` about every pair, service and version of IP.
func (s sample) cells(l lab) (cells []cell) {
	var m controller.PolicyMatrix
	must(l.t, json.Unmarshal([]byte(l.sh("controller", fmt.Sprintf("weir policy matrix --json -c %s/network.yaml --service %s %s",
		l.Node("controller").StateDir(), strings.Join(sampleServices, ","), strings.Join(s.ends, " ")))), &m))
	for _, table := range m.Tables {
		name, number, _ := strings.Cut(table.Service, "/")
		port, err := strconv.ParseUint(number, 10, 16)
		must(l.t, err)
		for from, row := range table.Cells {
			for to, verdict := range row {
				if from == to {
					continue
				} else if verdict != "allow" && verdict != "deny" {
					l.t.Fatalf("the matrix says %q", verdict)
				}
				c := cell{"", from, to, packettest.Spec(from+1, to+1, packet.ProtoUDP, 49152, uint16(port)), verdict == "allow"}
				if name == "tcp" {
					c.spec.Proto, c.spec.Flags = packet.ProtoTCP, packet.SYN
				}
				for _, address := range []func(int) netip.Addr{packettest.IP, packettest.IP6} {
					c.spec.Src, c.spec.Dst = address(from+1), address(to+1)
					c.name = fmt.Sprintf("%s -> %s %s at %v;", s.ends[from], s.ends[to], table.Service, c.spec.Dst)
					cells = append(cells, c)
				}
			}
		}
	}
	return cells
}

// sweep sends every flow's frames until the allowed ones have arrived, and
// returns the others that have.
func (s sample) sweep(l lab, saw []func(string) bool, cells []cell, mark string) (leaked []string) {
	var missing []string
	defer func() {
		if len(missing) > 0 {
			l.t.Logf("allowed, but never arrived: %q", missing)
		}
	}()
	arrived := make([]bool, len(cells))
	nstest.Eventually(l.t, "all that the matrix allows", func() bool {
		frames := make([][][]byte, len(s.hosts))
		for i, c := range cells {
			if c.spec.Payload = []byte(mark + c.name); !arrived[i] {
				frames[c.from] = append(frames[c.from], c.spec.Frame())
			}
		}
		for i, host := range s.hosts {
			must(l.t, l.Node(host).Send(frames[i]...))
		}
		time.Sleep(silence)
		missing, leaked = nil, nil
		for i, c := range cells {
			if arrived[i] = arrived[i] || saw[c.to](mark+c.name); c.allowed && !arrived[i] {
				missing = append(missing, c.name)
			} else if !c.allowed && arrived[i] {
				leaked = append(leaked, c.name)
			}
		}
		return len(missing) == 0
	})
	return leaked
}

func TestModesAgreeWithTheMatrix(t *testing.T) {
	begin(t)
	for seed := range uint64(2) {
		for _, mode := range []string{"flows", "authority", "capabilities"} {
			t.Run(fmt.Sprint(mode, "-", seed), func(t *testing.T) {
				begin(t)
				s := newSample(seed)
				l := s.up(t, mode)
				var saw []func(string) bool
				for _, host := range s.hosts {
					saw = append(saw, l.watch(host))
				}
				for i, policy := range s.policies {
					if i > 0 { // the flows stay the same, so the reload must end some
						l.edit("policy", s.policies[i-1], policy)
						l.sh("controller", "weir reload")
					}
					cells := s.cells(l)
					if !slices.ContainsFunc(cells, func(c cell) bool { return c.allowed != cells[0].allowed }) {
						t.Fatalf("this policy has one verdict for everything, and tests little:\n%s", policy)
					}
					s.sweep(l, saw, cells, fmt.Sprint("settling ", i)) // a reload waits only so long for a slow switch
					if leaked := s.sweep(l, saw, cells, fmt.Sprint("policy ", i)); len(leaked) > 0 {
						t.Fatalf("denied, but arrived: %q\nlinks: %q\n%s", leaked, s.links, policy)
					}
				}
			})
		}
	}
}
