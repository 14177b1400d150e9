//go:build soak

package e2e

import (
	"flag"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

var (
	soakTime = flag.Duration("soak", 20*time.Minute, "how long TestSoak runs, over all its modes")
	soakSeed = flag.Uint64("seed", 1, "the seed of TestSoak's faults and traffic")

	soakHosts    = []string{"a", "b", "c", "d"}
	soakSwitches = []string{"s1", "s2", "s3", "s4"}
	soakCables   = []string{"s1 s2", "s2 s3", "s3 s4", "s4 s1", "s2 s4", "a s1", "b s2", "c s3", "d s4"}

	// soakPolicies all deny deniedPort and allow allowedPort, each in its own way.
	soakPolicies = []string{
		"allow() <= True\ndeny() <= tpdst(\"udp/7001\")\n",
		"allow() <= tpdst(\"udp/7000\")\nallow() <= protocol(tcp)\n",
		"allow() <= tpdst(\"udp/7000\")\nallow() <= protocol(tcp)\nallow() <= hsrc(a) ^ tpdst(\"udp/7002\")\n",
	}
)

const (
	// survivor is the switch that is never killed, so that its growth shows.
	survivor = "s2"
	// soakBox is a bridge that drops deniedPort: a frame of it that arrives has skipped the box.
	soakBox = `nft 'table bridge box { chain forward { type filter hook forward priority filter; udp dport 7001 drop; }; }' &&
		ip link add br0 type bridge mcast_snooping 0 && for leg in eth0 eth1; do
		ip link set $leg master br0 && ip link set $leg type bridge_slave learning off; done && ip link set br0 up`
)

// gauges may end at most so far above where they stood after the warm-up. The heap's
// figure is the collector's goal, which follows the live heap and not the garbage.
var gauges = []struct {
	title, metric       string
	unit, factor, slack float64
}{
	{"resident MB", "process_resident_memory_bytes ", 1e6, 1.25, 24},
	{"heap goal MB", "go_memstats_next_gc_bytes ", 1e6, 1.25, 16},
	{"goroutines", "go_goroutines ", 1, 1, 10},
	{"descriptors", "process_open_fds ", 1, 1, 6},
}

// soak is the run of one mode.
type soak struct {
	lab
	mode    string
	random  *rand.Rand
	traffic *soakTraffic
	faults  map[string]int
	history []string
	growth  string // rows of the report
}

type fault struct {
	name  string
	cause func()
}

func TestSoak(t *testing.T) {
	needRoot(t)
	// Frequent collections keep the memory figures near what is live.
	t.Setenv("GOGC", "20")
	modes := []string{"flows", "authority", "capabilities", "none"}
	for i, mode := range modes {
		t.Run(mode, func(t *testing.T) {
			s := &soak{mode: mode, random: rand.New(rand.NewPCG(*soakSeed, uint64(i))), faults: map[string]int{}}
			s.build(t)
			s.run(*soakTime / time.Duration(len(modes)))
		})
	}
}

// network is the controller's file. Only the chain differs between turns.
func (s *soak) network(turn int) string {
	text := fmt.Sprintf("version: 1\nenforcement: %s\nswitches: [%s]\n", s.mode, strings.Join(soakSwitches, ", "))
	if s.mode == "none" {
		return text + fmt.Sprintf("pause-for-updates: true\nmiddleboxes: {box: {at: [s3:box, s3:box.2]}}\n"+
			"chains: {all: {dst: 10.0.0.0/24, proto: udp, port: %d-%d, via: box}}\n", allowedPort, deniedPort+turn%2)
	}
	text += "policy: policy\naddresses: {subnet: 10.0.0.0/24}\nhosts:\n"
	for i, name := range soakHosts {
		text += fmt.Sprintf("  %s: {mac: [%q], ip: [%v]}\n", name, packettest.MAC(i+1), packettest.IP(i+1))
	}
	return text
}

func (s *soak) build(t *testing.T) {
	flags, cables := "--flows 4096 --metrics "+metricsPort, strings.Join(soakCables, ", ")
	var switches, hosts string
	if s.mode == "none" {
		flags, cables, hosts = flags+" --forwarding learning --stp", cables+", box s3, box s3", `box: {mac: "02:00:00:00:00:99"},`
	}
	for _, name := range soakSwitches {
		switches += fmt.Sprintf("%s: {flags: %s},", name, flags)
	}
	for i, name := range soakHosts {
		hosts += fmt.Sprintf("%s: {mac: %q, addresses: %v/24},", name, packettest.MAC(i+1), packettest.IP(i+1))
	}
	s.lab = up(t, "controller: {uplinks: [s1, s3], flags: --metrics %s, config: %q, files: {policy: %q}}\nswitches: {%s}\nhosts: {%s}\nlinks: [%s]\n",
		metricsPort, s.network(0), soakPolicies[0], switches, hosts, cables)
	if s.mode == "none" {
		s.do("controller runs weir show chains => in force")
		s.sh("box", soakBox)
	}
	s.traffic = s.startTraffic(s.random.Uint64())
}

func (s *soak) run(span time.Duration) {
	defer s.report()
	start := time.Now()
	common := []fault{{"link flaps", s.flap}, {"ports replugged", s.replug}, {"reloads", s.reload}, {"switches killed", s.killSwitch}}
	all := append(slices.Clone(common), fault{"controllers killed", func() { s.kill("controller") }})

	s.settle()
	s.disturb(all, start.Add(span/4))
	switchBefore := s.usage(survivor)
	s.disturb(all, start.Add(span/2))
	s.disturb(common, start.Add(span*5/8))
	controllerBefore := s.usage("controller")
	s.disturb(common, start.Add(span))

	s.do("a reaches c tcp 80 size 1MB", "d reaches b tcp 80 size 1MB")
	for _, name := range soakSwitches {
		s.wantBuffers(name)
	}
	s.wantNoGrowth(survivor, switchBefore)
	s.wantNoGrowth("controller", controllerBefore)
	s.check()
}

// disturb causes faults until a time, in shuffled rounds, and lets the network
// settle. However short the time, the first call causes one of each.
func (s *soak) disturb(faults []fault, until time.Time) {
	var round []int
	for len(s.faults) < len(faults) || time.Now().Before(until) {
		if len(round) == 0 {
			round = s.random.Perm(len(faults))
		}
		f := faults[round[0]]
		round = round[1:]
		f.cause()
		s.faults[f.name]++
		s.pause()
		s.check()
	}
	s.settle()
}

// pause is often too short for the network to heal, so that faults overlap.
func (s *soak) pause() { time.Sleep(time.Duration(s.random.IntN(1500)) * time.Millisecond) }

func (s *soak) pick(list []string) string { return list[s.random.IntN(len(list))] }

// note logs a fault, for the report of a failure.
func (s *soak) note(what string) {
	s.history = append(s.history, time.Now().Format("15:04:05.000 ")+what)
}

func (s *soak) flap() {
	cable := s.pick(soakCables)
	s.note("flap " + cable)
	s.do("link " + cable + " down")
	s.pause()
	s.do("link " + cable + " up")
}

func (s *soak) replug() {
	peer, name, _ := strings.Cut(s.pick(soakCables), " ")
	s.note("replug " + name + ":" + peer)
	number := s.port(name, peer).Number
	s.sh(name, "weir port del "+peer)
	s.pause()
	s.sh(name, fmt.Sprintf("weir port add %s=%d", peer, number))
}

func (s *soak) reload() {
	turn := s.faults["reloads"] + 1
	s.note("reload")
	s.rewrite("controller", "network.yaml", s.network(turn))
	s.rewrite("controller", "policy", soakPolicies[turn%len(soakPolicies)])
	s.do("reload controller")
}

func (s *soak) killSwitch() {
	name := s.pick(slices.DeleteFunc(slices.Clone(soakSwitches), func(name string) bool { return name == survivor }))
	s.wantBuffers(name)
	s.kill(name)
}

func (s *soak) kill(name string) {
	s.check()
	s.note("kill " + name)
	s.do("kill " + name)
	s.pause()
	s.do("start " + name)
}

// settle waits until the network is whole and carries all that is allowed.
func (s *soak) settle() {
	s.do("topology matches")
	s.traffic.awaitAllowed(s.t)
}

// check ends the run at a violation, or a process that has ended or panicked.
func (s *soak) check() {
	if leak := s.traffic.leak.Load(); leak != nil {
		s.t.Fatalf("violation: %s", *leak)
	}
	for _, name := range append([]string{"controller"}, soakSwitches...) {
		if node := s.Node(name); node.PID() == 0 {
			s.t.Fatalf("%s ended by itself", name)
		} else if log := node.Log(); strings.Contains(log, "panic") || strings.Contains(log, "fatal error") {
			s.t.Fatalf("%s logged a panic", name)
		}
	}
}

func (s *soak) wantBuffers(name string) {
	nstest.Eventually(s.t, name+" to account for every buffer", func() bool {
		stats := s.stats(name)
		return stats.Buffers > 0 && stats.MissingBuffers == 0
	})
}

// usage reads the gauges. It takes the least of a few readings, to leave out work in passing.
func (s *soak) usage(name string) (values []float64) {
	for _, g := range gauges {
		least := math.Inf(1)
		for range 3 {
			least = min(least, s.metric(name, g.metric)/g.unit)
		}
		if least == 0 {
			s.t.Fatalf("%s has no metric %s", name, g.metric)
		}
		values = append(values, least)
	}
	return values
}

func (s *soak) wantNoGrowth(name string, before []float64) {
	for i, after := range s.usage(name) {
		g := gauges[i]
		limit := before[i]*g.factor + g.slack
		s.growth += fmt.Sprintf("  %-24s %8.0f, then %.0f (limit %.0f)\n", name+" "+g.title, before[i], after, limit)
		if after > limit {
			s.t.Errorf("%s grew from %.0f to %.0f %s", name, before[i], after, g.title)
		}
	}
}

func (s *soak) report() {
	fmt.Printf("%s, seed %d\n", s.mode, *soakSeed)
	for _, name := range slices.Sorted(maps.Keys(s.faults)) {
		fmt.Printf("  %-24s %8d\n", name, s.faults[name])
	}
	for i, name := range []string{"allowed", "denied", "changing"} {
		fmt.Printf("  %-24s %8d sent, %d arrived\n", name+" frames", s.traffic.sent[i].Load(), s.traffic.arrived[i].Load())
	}
	fmt.Print(s.growth)
	if s.t.Failed() {
		s.t.Logf("faults:\n%s", strings.Join(s.history, "\n"))
	}
}
