package e2e

import (
	"cmp"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"maps"
	"math/bits"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weirswitch/weir/internal/combine"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

// This file walks all pairs of features in the table of combinations, on the binary. A pair
// is completed to whole settings in every way. If the table allows one of those, the pair
// runs in a lab that it shares with as many others as possible. If not, it must be refused.

func TestEveryPairIsRefusedOrDropsADeniedFrame(t *testing.T) {
	begin(t)
	running, refused := walkPairs(t)
	var bySwitch, byNetwork []combine.Set
	byBoth := map[combine.Set][]combine.Set{} // switches, by their network
	for _, s := range refused {
		switch own, network := s&^combine.Network, s&combine.Network; {
		case len(refusals(own)) > 0:
			bySwitch = append(bySwitch, own)
		case len(refusals(network&^combine.Of(combine.Services))) > 0:
			byNetwork = append(byNetwork, network)
		default: // which takes a running controller, so only the two that clash are tried
			c := refusals(s)[0]
			least := implied(combine.Of(c.Feature, c.With, combine.Join, combine.Offload) | s&combine.Enforcements)
			byBoth[least&combine.Network] = append(byBoth[least&combine.Network], least&^combine.Network)
		}
	}
	t.Logf("%d labs; refused by %d switches, %d networks and %d controllers", len(running), len(unique(bySwitch)), len(unique(byNetwork)), len(byBoth))
	t.Run("switches", func(t *testing.T) { wantSwitchesRefused(t, unique(bySwitch)) })
	t.Run("networks", func(t *testing.T) { wantNetworksRefused(t, unique(byNetwork)) })
	for i, network := range slices.Sorted(maps.Keys(byBoth)) {
		t.Run(fmt.Sprint("controller-", i), func(t *testing.T) { wantControllerRefuses(t, network, unique(byBoth[network])) })
	}
	for i, s := range running {
		t.Run(fmt.Sprint("lab-", i), func(t *testing.T) { wantRunning(t, s) })
	}
}

func unique(list []combine.Set) []combine.Set {
	return slices.Compact(slices.Sorted(slices.Values(list)))
}

func size(s combine.Set) int { return bits.OnesCount64(uint64(s)) }

func refusals(s combine.Set) []combine.Conflict {
	return slices.DeleteFunc(combine.Conflicts(s), func(c combine.Conflict) bool { return c.Ignored })
}

var (
	policyModes = combine.Enforcements &^ combine.Of(combine.NoEnforcement)
	boxKeys     = map[combine.Feature]string{
		combine.BoxStandby: "standby: on", combine.BoxDrain: "drain: on", combine.BoxHealth: "health: through", combine.BoxStateful: "stateful: on", combine.BoxVLAN: "vlan: 5", combine.BoxRewrites: "rewrites: src",
		combine.BoxMAC: `mac: "02:00:00:00:01:01"`, combine.BoxHop: `hop: mac, mac: "02:00:00:00:01:02"`, combine.BoxRewriteMAC: `rewrite-mac: on, mac: "02:00:00:00:01:03"`,
	}
	boxFeatures = combine.Of(slices.Collect(maps.Keys(boxKeys))...)
	// masking features change what a lab can deny, so such a lab counts only for their own pairs.
	masking = combine.Of(combine.Audit, combine.Rewriter, combine.Standalone)
)

// implied adds the features without which some others cannot be written down.
func implied(s combine.Set) combine.Set {
	s.Add(combine.Join, s&combine.Network != 0)
	s.Add(combine.Policy, s&(policyModes|combine.Of(combine.Waypoints, combine.Rates)) != 0)
	s.Add(combine.HostSettings, s&(policyModes|combine.Of(combine.FlowLimits, combine.Services)) != 0)
	s.Add(combine.Middleboxes, s&(boxFeatures|combine.Of(combine.Waypoints, combine.Chains)) != 0)
	s.Add(combine.BoxMAC, s&combine.Of(combine.BoxHop, combine.BoxRewriteMAC) != 0)
	s.Add(combine.Listen, s.Has(combine.SSLTargets))
	return s
}

func writable(s combine.Set) bool {
	if s.Has(combine.Join) {
		return size(s&combine.Forwardings) <= 1 && size(s&combine.Enforcements) == 1
	}
	return size(s&combine.Forwardings) == 1
}

// completions lists the whole settings that have the features, with and without what they need.
func completions(features combine.Set) (list []combine.Set) {
	for _, forwarding := range []combine.Set{0, combine.Of(combine.Learning), combine.Of(combine.Fabric), combine.Of(combine.OpenFlow)} {
		for _, network := range []combine.Set{0, combine.Of(combine.Flows), combine.Of(combine.Authority), combine.Of(combine.Capabilities), combine.Of(combine.NoEnforcement), combine.Of(combine.NoEnforcement, combine.Chains)} {
			if s := implied(features | forwarding | network); writable(s) {
				list = append(list, s, runnable(s))
			}
		}
	}
	return unique(list)
}

// byRules reports settings under which only rules from a tool make the switch forward.
func byRules(s combine.Set) bool {
	return s&(policyModes|combine.Of(combine.Learning, combine.Fabric, combine.Chains, combine.Standalone)) == 0
}

// runnable adds what the features need, and what a lab needs to give the switch rules.
func runnable(s combine.Set) combine.Set {
	s.Add(combine.Uplink, s.Has(combine.Join))
	s.Add(combine.Controllers, s.Has(combine.Standalone))
	s.Add(combine.TLSFiles, s.Has(combine.SSLTargets))
	s.Add(combine.Offload, s.Has(combine.OffloadLoose))
	s.Add(combine.Listen, byRules(s))
	return s
}

func works(s combine.Set) bool { return writable(s) && s == runnable(s) && len(refusals(s)) == 0 }

func pairsIn(s combine.Set, visit func(pair combine.Set)) {
	for f := range s.All() {
		for g := range (s &^ (combine.Of(f)<<1 - 1)).All() {
			visit(combine.Of(f, g))
		}
	}
}

// walkPairs returns the settings that must run, and those that must be refused. These have
// one for each pair that cannot work, and one for each refusal in the table.
func walkPairs(t *testing.T) (running, refused []combine.Set) {
	ways, seen := map[combine.Set][]combine.Set{}, map[combine.Conflict]bool{}
	pairsIn(combine.Every, func(pair combine.Set) {
		all := completions(pair)
		if (len(all) == 0) != (size(pair&combine.Forwardings) == 2 || size(pair&combine.Enforcements) == 2) {
			t.Fatalf("there are %d ways to write %v", len(all), pair)
		}
		for _, s := range all {
			switch list := refusals(s); {
			case works(s):
				ways[pair] = append(ways[pair], s)
			case len(list) == 1 && !seen[list[0]]:
				seen[list[0]], refused = true, append(refused, s)
			}
		}
		if len(all) > 0 && ways[pair] == nil {
			refused = append(refused, slices.MinFunc(all, func(a, b combine.Set) int { return cmp.Or(len(refusals(a))-len(refusals(b)), size(a)-size(b)) }))
		}
	})
	covers := func(s combine.Set, visit func(pair combine.Set)) {
		pairsIn(s, func(pair combine.Set) {
			if ways[pair] != nil && (s&masking == 0 || pair&masking != 0) {
				visit(pair)
			}
		})
	}
	for _, seed := range slices.Backward(slices.Sorted(maps.Keys(ways))) {
		if ways[seed] == nil {
			continue
		}
		// Features with the most pairs still to run get the first chance to join the lab.
		wanting := map[combine.Feature]int{}
		for pair := range ways {
			for f := range pair.All() {
				wanting[f]++
			}
		}
		order := slices.SortedStableFunc((combine.Every &^ masking).All(), func(a, b combine.Feature) int { return wanting[b] - wanting[a] })
		var best combine.Set
		most := 0
		for _, s := range ways[seed] {
			for _, f := range order {
				if more := runnable(implied(s | combine.Of(f))); works(more) {
					s = more
				}
			}
			count := 0
			covers(s, func(combine.Set) { count++ })
			if count > most {
				best, most = s, count
			}
		}
		covers(best, func(pair combine.Set) { delete(ways, pair) })
		running = append(running, best)
	}
	if len(ways) > 0 {
		t.Fatalf("no lab runs %v", slices.Collect(maps.Keys(ways)))
	}
	return running, refused
}

// keys joins the YAML of the features that are used.
func keys(s combine.Set, texts map[combine.Feature]string) (list []string) {
	for f := range s.All() {
		if texts[f] != "" {
			list = append(list, texts[f])
		}
	}
	return list
}

func mapping(lists ...[]string) string {
	return "{" + strings.Join(slices.Concat(lists...), ", ") + "}"
}

// The hosts are a, b, c and fw, on s1. a may reach b, and must not reach c. What a sends to
// UDP port 7 of b must go through fw, which passes nothing. The host guest is unknown.
const blackHole = "chains: {seven: {dst: 10.0.0.2, proto: udp, port: 7, via: fw}}"

// switchFile leaves out join and uplink, which a lab gives as flags.
func switchFile(t *testing.T, s combine.Set) string {
	certificate := ""
	if s.Has(combine.TLSFiles) {
		certificate = selfSigned(t)
	}
	listen := "ptcp:6634"
	if s.Has(combine.SSLTargets) {
		listen += ", pssl:6635"
	}
	port := func(name string, texts map[combine.Feature]string) string {
		return mapping([]string{"name: " + name}, keys(s, texts))
	}
	return mapping([]string{"flows: 4096", fmt.Sprintf("ports: [%s, %s, %s, fw, %s]",
		port("a", map[combine.Feature]string{combine.VLANs: "vlan: 10", combine.STPSettings: "edge: on"}), port("b", map[combine.Feature]string{combine.VLANs: "vlan: 10", combine.STPSettings: "edge: on"}),
		port("c", map[combine.Feature]string{combine.VLANs: "vlan: 20", combine.Groups: "group: 2", combine.STPSettings: "edge: on"}), port("guest", map[combine.Feature]string{combine.ToSwitch: "to-switch: on"}),
	)}, keys(s, map[combine.Feature]string{
		combine.Learning: "forwarding: learning", combine.Fabric: "forwarding: fabric", combine.OpenFlow: "forwarding: openflow", combine.STP: "stp: on", combine.STPSettings: "stp-priority: 4096",
		combine.Ageing: "ageing: 1m", combine.FabricSettings: "relay-weight: 2", combine.OwnChains: "middleboxes: {fw: {at: fw}}, " + blackHole, combine.OwnPause: "pause-for-updates: on",
		combine.Name: "name: s1", combine.Rewriter: "rewriter: [{box: fw, leg: 1, at: a, network: b}]", combine.Controllers: `controller: "tcp:127.0.0.1:6653"`,
		combine.Listen: "listen: [" + listen + "]", combine.Standalone: "fail-mode: standalone", combine.KeepRules: "keep-rules: on", combine.DatapathID: "datapath-id: abc", combine.MissRate: "miss-rate: 5000",
		combine.TLSFiles: fmt.Sprintf("tls-key: %[1]q, tls-cert: %[1]q, tls-ca: %[1]q", certificate), combine.Offload: "offload: flower", combine.OffloadLoose: "offload-loose: on",
	}))
}

func selfSigned(t *testing.T) (path string) {
	public, private, err := ed25519.GenerateKey(nil)
	must(t, err)
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour)}
	certificate, err1 := x509.CreateCertificate(rand.Reader, template, template, public, private)
	key, err2 := x509.MarshalPKCS8PrivateKey(private)
	must(t, cmp.Or(err1, err2))
	return writeFile(t, "both.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}))+string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})))
}

func networkFiles(s combine.Set) (network, policy string) {
	boxes := []string{"fw: {at: s1:fw}"}
	for f := range (s & boxFeatures).All() {
		boxes = append(boxes, fmt.Sprintf("box%d: {at: s1:spare%[1]d, %s}", f, boxKeys[f]))
	}
	var hosts []string
	for i, name := range []string{"a", "b", "c"} {
		hosts = append(hosts, fmt.Sprintf("%s: {mac: %q, ip: %v}", name, packettest.MAC(i+1), packettest.IP(i+1)))
	}
	network = mapping([]string{"version: 1", "switches: s1"}, keys(s, map[combine.Feature]string{
		combine.Flows: "enforcement: flows", combine.Authority: "enforcement: authority", combine.Capabilities: "enforcement: capabilities", combine.NoEnforcement: "enforcement: none",
		combine.Policy: "policy: policy", combine.Audit: "audit: on", combine.HostSettings: "addresses: {subnet: 10.0.0.0/24}, hosts: " + mapping(hosts), combine.FlowLimits: "limits: {host-flows: 1000}",
		combine.AuthoritySettings: "authority: {replicas: 1}", combine.CapabilitySettings: "capabilities: {lifetime: 30s}", combine.Chains: blackHole,
		combine.PauseForUpdates: "pause-for-updates: on", combine.Middleboxes: "middleboxes: " + mapping(boxes),
	}))
	rules := keys(s, map[combine.Feature]string{
		combine.Policy: `allow() <= hsrc("a") ^ hdst("b")`, combine.Waypoints: `waypoint("fw") <= hdst("b") ^ tpdst("udp/7")`, combine.Rates: `rate("10Mbit/s") <= hdst("b") ^ tpdst("udp/9")`,
	})
	return network, strings.Join(rules, "\n") + "\n"
}

func wantRefusal(t *testing.T, s combine.Set, said string) {
	t.Helper()
	if !slices.ContainsFunc(refusals(s), func(c combine.Conflict) bool { return strings.Contains(said, c.Error()) }) {
		t.Errorf("with %v\nit said: %s\nand not: %v", s, said, refusals(s))
	}
}

func wantSwitchesRefused(t *testing.T, list []combine.Set) {
	begin(t)
	l := up(t, "hosts: {m: {}, spare: {}}\nlinks: m spare\n") // for a namespace without those ports
	for _, s := range list {
		flags := strings.Join(keys(s, map[combine.Feature]string{combine.Join: "--join absent", combine.Uplink: "--uplink 127.0.0.1"}), " ")
		wantRefusal(t, s, l.refused("m", fmt.Sprintf("weir switch -c %s %s", writeFile(t, "switch.yaml", switchFile(t, s)), flags)))
	}
}

func checkNetwork(t *testing.T, s combine.Set) (said string, status int) {
	network, policy := networkFiles(s)
	path := writeFile(t, "network.yaml", network)
	must(t, os.WriteFile(filepath.Join(filepath.Dir(path), "policy"), []byte(policy), 0o600))
	return run(t, "policy", "check", "-c", path)
}

func wantNetworksRefused(t *testing.T, list []combine.Set) {
	begin(t)
	for _, s := range list {
		said, status := checkNetwork(t, s)
		wantRefusal(t, s, said)
		if status != 1 {
			t.Errorf("status %d with %v", status, s)
		}
	}
}

func upWith(t *testing.T, s combine.Set, stopped bool) lab {
	t.Log(s)
	controller := ""
	if s.Has(combine.Join) {
		network, policy := networkFiles(s)
		controller = fmt.Sprintf("controller: {uplinks: s1, config: %q, files: {policy: %q}}", network, policy)
	}
	return up(t, `%s
switches: {s1: {stopped: %v, config: %q}}
hosts: {a: {addresses: 10.0.0.1/24}, b: {addresses: 10.0.0.2/24}, c: {addresses: 10.0.0.3/24}, fw: {}, guest: {addresses: 10.0.0.5/24}}
links: [a s1, b s1, c s1, fw s1, guest s1]
`, controller, stopped, switchFile(t, s))
}

const publish = "weir service publish wiki b tcp/80"

func wantControllerRefuses(t *testing.T, network combine.Set, switches []combine.Set) {
	begin(t)
	l := upWith(t, network|combine.Of(combine.Join), true)
	if network.Has(combine.Services) {
		wantRefusal(t, network, l.refused("controller", publish))
		return
	}
	for _, own := range switches {
		l.rewrite("s1", "switch.yaml", switchFile(t, own))
		l.do("start s1")
		nstest.Eventually(t, fmt.Sprint("the switch refuses ", own), func() bool {
			return show[struct{ Closed string }](l, "s1", "tree").Closed == refusals(own | network)[0].Error()
		})
		l.do("a cannot reach b ping", "stop s1")
	}
	if strings.Contains(l.Node("controller").Log(), "a switch joined") {
		t.Error("the controller counted a switch as joined")
	}
}

func wantRunning(t *testing.T, s combine.Set) {
	begin(t)
	l := upWith(t, s, false)
	wantWarnings(l, s)
	if s.Has(combine.Rewriter) {
		wantOnlyTheFirst(l, "a", "b", packettest.MAC(2), "b", "a", packettest.MAC(1))
		return
	}
	enforces := s&policyModes != 0
	var denied []string
	deny := func(by bool, probe string) {
		if by {
			denied = append(denied, probe)
		}
	}
	if byRules(s) {
		l.addRules("s1", "priority=1,actions=NORMAL", "priority=2,udp,udp_dst=5,actions=drop")
	} else if s.Has(combine.Listen) && s.Has(combine.Join) {
		l.refused("s1", "ovs-ofctl -O OpenFlow13 add-flow tcp:127.0.0.1:6634 actions=FLOOD")
	}
	if s.Has(combine.Services) {
		l.sh("controller", publish)
	}
	strict := enforces && !s.Has(combine.Audit)
	deny(byRules(s), "a cannot reach b udp 5")
	deny(strict || s&combine.Of(combine.VLANs, combine.Groups) != 0, "a cannot reach c ping")
	deny(enforces, "guest cannot reach b ping")
	deny(strict && s.Has(combine.Services), "a cannot reach b tcp 80")
	deny(strict && s.Has(combine.Waypoints) || s&combine.Of(combine.Chains, combine.OwnChains) != 0, "a cannot reach b udp 7")
	l.do("a reaches b ping", "a reaches b udp 9")
	l.do(denied...)
	if len(denied) == 0 { // nothing that denies may be added, so it is left to 802.1D's reserved addresses
		wantOnlyTheFirst(l, "a", "b", packettest.MAC(2), "a", "b", packet.MAC{0x01, 0x80, 0xc2, 0, 0, 0x0e})
	}
}

// wantOnlyTheFirst sends two frames until the first arrives, and fails if the second does.
func wantOnlyTheFirst(l lab, from, to string, dst packet.MAC, deniedFrom, deniedTo string, deniedDst packet.MAC) {
	frame := func(dst packet.MAC, text string) []byte {
		return append(packet.AppendEthernet(nil, dst, packettest.MAC(77), 0x9000), strings.Repeat(text, 10)...)
	}
	allowed, denied := l.watch(to), l.watch(deniedTo)
	l.sendUntil(from, "the allowed frame arrives", func() bool { return allowed("allowed") }, frame(dst, "allowed"))
	must(l.t, l.Node(deniedFrom).Send(frame(deniedDst, "denied")))
	time.Sleep(silence)
	if denied("denied") {
		l.t.Error("the denied frame arrived")
	}
}

func wantWarnings(l lab, s combine.Set) {
	checked, status := "", 0
	if s.Has(combine.Join) {
		checked, status = checkNetwork(l.t.(*testing.T), s)
	}
	if status != 0 {
		l.t.Errorf("the network is refused: %s", checked)
	}
	for _, c := range combine.Conflicts(s) {
		switch {
		case c.Feature == combine.Waypoints || c.Feature == combine.Rates: // in a policy that is not read, and has the warning
		case combine.Network.Has(c.Feature):
			wantText(l.t, checked, c.Error())
			wantText(l.t, l.Node("controller").Log(), c.Error())
		default:
			nstest.Eventually(l.t, "the switch logs: "+c.Error(), func() bool { return strings.Contains(l.Node("s1").Log(), c.Error()) })
		}
	}
}
