package fabric

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

// farIP is an address that no station has.
func farIP(i int) netip.Addr { return packettest.IP(1<<20 + i) }

func (h *station) announce(ip netip.Addr) []byte {
	return packet.Solicit(packet.Station{MAC: h.mac, IP: ip}, ip)
}

// test asks whether an address is free.
func (h *station) test(ip netip.Addr) []byte {
	from := packet.Station{MAC: h.mac, IP: netip.IPv6Unspecified()}
	if ip.Is4() {
		from.IP = netip.IPv4Unspecified()
	}
	return packet.Solicit(from, ip)
}

// tell gives a switch a message as from another.
func (n *network) tell(sw, from int, entries ...entry) {
	b := []byte{version, unreliable, 0, 0, 0, 0}
	for _, e := range entries {
		b = e.append(b)
	}
	n.nodes[sw].core.receive(switchID(from), b)
}

func TestAFullSwitchTakesMovesButNoNewHostOrAddress(t *testing.T) {
	n, core, a, b, c := lone(t)
	for i := 0; len(core.hosts) < maxHosts-1; i++ {
		core.hosts[packettest.MAC(1<<20+i)] = nil
	}
	n.expect("the last host", a, n.newStation().to(b), b)
	n.expectDrop("one more", a, n.newStation().to(b), flow.DropAddressLimit)
	n.expect("a move", b, c.to(a), a)

	for i := 2; len(core.addresses) < maxAddresses-1; i++ {
		core.addresses[scoped{ip: farIP(i)}] = nil
	}
	n.send(a, a.announce(farIP(0)))
	if n.send(a, a.announce(farIP(1))); len(core.addresses) != maxAddresses || core.counts.Overflowed != 1 {
		t.Errorf("%d addresses, %+v", len(core.addresses), core.counts)
	}
}

func TestAPortsOwnLimitFollowsItsHosts(t *testing.T) {
	n, _, a, b, c := lone(t)
	n.configure(func(config *Config) { config.Ports[a.at.port] = Port{AddressLimit: 1} })
	second := n.newStation()
	n.expect("the first host", a, a.to(c), c)
	n.expect("a frame for it", c, c.to(a), a)
	n.expectDrop("a second", a, second.to(c), flow.DropAddressLimit)
	n.expect("the first, elsewhere", b, a.to(c), c)
	n.expect("a frame for it there", c, c.to(a), b)
	n.expectDrop("a frame for it from there", b, b.to(a), flow.DropSamePort)
	n.expect("the second, in its place", a, second.to(c), c)
	n.expectDrop("the first, back again", a, a.to(c), flow.DropAddressLimit)
}

func TestAHostsOldestAddressMakesRoom(t *testing.T) {
	n, core, a, _, _ := lone(t)
	n.wait(tick)
	n.send(a, a.announce(a.ip))
	for i := range maxHostAddresses - 1 {
		n.send(a, a.announce(farIP(i)))
	}
	if held := len(core.hosts[a.mac].addresses); held != maxHostAddresses || core.addresses[scoped{a.ip6, DefaultGroup}] != nil {
		t.Errorf("it has %d addresses, or still the oldest", held)
	}
}

func TestWhatTeachesNoAddress(t *testing.T) {
	n, core, a, b, c := lone(t)
	for _, text := range []string{"224.0.0.1", "255.255.255.255", "127.0.0.1", "::ffff:10.9.9.9", "ff02::1"} {
		ip := netip.MustParseAddr(text)
		n.send(a, a.announce(ip))
		n.expectDrop("a test of "+text, a, a.test(ip), flow.DropMalformed)
		n.expectDrop("a frame to "+text, a, packet.Spec{SrcMAC: a.mac, DstMAC: packettest.MAC(99), Src: ip, Dst: ip}.Frame(), flow.DropUnknownHost)
	}
	n.expect("tagged ARP", a, packet.InsertTag(a.announce(farIP(0)), packet.TypeVLAN, 5), b, c)
	n.expect("ARP cut short", a, a.announce(farIP(0))[:packet.EthernetLen+20], b, c)
	for _, frame := range [][]byte{a.announce(farIP(0)), a.test(farIP(0)), n.newStation().to(b), a.ask(farIP(0))} {
		_, err := n.nodes[0].Trace(a.at.port, frame)
		must(t, err)
	}
	if s := core.Status(); s.Hosts != 3 || s.Addresses != 6 || len(core.tentative) != 0 || s.Directory.Searches != 0 {
		t.Errorf("%d under test; %+v", len(core.tentative), s)
	}
	if n.send(a, a.announce(netip.MustParseAddr("fe80::1"))); core.Status().Addresses != 7 {
		t.Error("a link-local address was not learned")
	}
}

func TestFramesForTheProberGoNoFurther(t *testing.T) {
	n, _, a, b, _ := lone(t)
	n.expect("an answer", a, a.to(&station{mac: packet.MACFrom(proberPrefix<<16 | 1), ip: b.ip}))
	n.expect("a question", a, a.ask(proberIP))
}

func TestAddressesUnderTestAreLimitedAndProbedInTurn(t *testing.T) {
	n, core, a, b, c := lone(t)
	n.expect("a test, which the search spares", a, a.test(farIP(0)), b, c)
	for i := range maxTentative {
		n.send(a, a.test(farIP(1+i)))
	}
	if n.wait(testTime - tick); len(core.tentative) != maxTentative {
		t.Errorf("%d addresses are under test", len(core.tentative))
	}
	if n.wait(time.Second); len(a.heard) != probesPerScan || len(core.tentative) != maxTentative-probesPerScan {
		t.Errorf("%d probes in a scan, and %d to come", len(a.heard), len(core.tentative))
	}
}

func TestAQuietAddressIsProbedAndThenGivenUp(t *testing.T) {
	n, core, a, b, c := lone(t)
	n.configure(func(c *Config) { c.Ageing = 5 * time.Second })
	a.ip = farIP(0) // so it no longer answers for the old one
	n.send(b, b.to(c))
	n.wait(5 * time.Second)
	if len(a.heard) != 0 {
		t.Error("it was probed early")
	}
	if n.wait((maxProbes + 1) * time.Second); len(a.heard) != maxProbes+1 || core.Status().Addresses != 5 {
		t.Errorf("%d probes for its two addresses; %v", len(a.heard), core.Hosts())
	}

	n, _, a, b, c = lone(t)
	n.configure(func(c *Config) { c.Ageing = 1 })
	for i := range 3 * 200 {
		h := []*station{a, b, c}[i%3]
		n.send(h, h.announce(farIP(i)))
	}
	if n.wait(time.Second); len(a.heard)+len(b.heard)+len(c.heard) != probesPerScan {
		t.Errorf("%d probes in a scan", len(a.heard)+len(b.heard)+len(c.heard))
	}
}

func TestAHostWithoutAddressesAgesThoughOthersSendToIt(t *testing.T) {
	n, core, a, b, _ := lone(t)
	n.configure(func(c *Config) { c.Ageing = 3 * time.Second })
	quiet, busy := n.newStation(), n.newStation()
	n.send(a, quiet.to(b))
	for second := range 5 {
		if (core.hosts[quiet.mac] != nil) != (second <= 3) {
			t.Errorf("after %d seconds the hosts are %v", second, core.Hosts())
		}
		n.send(a, busy.to(b))
		n.send(b, b.to(quiet))
		n.wait(time.Second)
	}
	if core.hosts[busy.mac] == nil {
		t.Error("a host that sends has aged")
	}
}

func TestAnOwnerThatLeavesRequestsUnansweredLosesItsAddress(t *testing.T) {
	n, _, a, b, c := lone(t)
	ip := b.ip
	n.expect("an answered request", a, a.ask(ip), a, b)
	n.wait(2 * answerWithin)
	b.ip, c.ip = farIP(0), ip
	n.expect("the first unanswered", a, a.ask(ip), b)
	n.wait(answerWithin)
	n.expect("one in time", a, a.ask(ip), b)
	n.wait(tick)
	n.expect("one too late", a, a.ask(ip), b)
	n.expect("the next, with its search", a, a.ask(ip), a, b, c, c, a)
}

func TestAnAddressThatChangesHandsIsAnnouncedOnceAndAtALimitedRate(t *testing.T) {
	n, core, a, b, c := lone(t)
	a.ip, b.ip = b.ip, farIP(1)
	n.expect("taking it", a, a.announce(a.ip), b, c)
	n.expect("saying so again", a, a.announce(a.ip))
	if len(core.hosts[b.mac].addresses) != 1 {
		t.Errorf("the hosts are %v", core.Hosts())
	}
	heard := 0
	for range searchRate {
		heard += n.send(b, b.announce(farIP(0)))[c] + n.send(a, a.announce(farIP(0)))[c]
	}
	if heard != searchRate-1 {
		t.Errorf("%d more announcements were broadcast", heard)
	}
	n.wait(time.Second)
	young := n.host(0, Port{})
	n.expect("taking it from a new port", young, young.announce(c.ip))
}

func TestSearchesAndTheFramesThatWaitAreLimited(t *testing.T) {
	n, core, a, b, c := lone(t)
	for _, test := range []struct {
		wait time.Duration
		want int
	}{{0, maxHeld}, {time.Second, 0}} {
		silent := n.newStation()
		for range maxHeld + 1 {
			n.send(a, a.to(silent))
		}
		core.nextScan = n.now + 2*time.Second
		n.wait(test.wait)
		if got := n.send(b, silent.to(c))[b]; got != test.want {
			t.Errorf("after %v, %d frames were released", test.wait, got)
		}
		if got := n.send(c, silent.to(a))[c]; got != 0 {
			t.Errorf("%d frames were released twice", got)
		}
	}
	n.expect("a search", a, a.ask(farIP(0)), a, b, c)
	n.wait(searchPause.Truncate(tick))
	n.expect("the same within its pause", a, a.ask(farIP(0)))
	n.wait(tick)
	n.expect("the same after it", a, a.ask(farIP(0)), a, b, c)
	if n.wait(2 * time.Second); len(core.searches) != 0 {
		t.Errorf("%d searches are kept", len(core.searches))
	}
	for i := range maxSearches - 1 {
		core.searches[key{mac: packettest.MAC(1000 + i)}] = new(pursuit)
	}
	n.expect("the last search", a, a.ask(farIP(1)), a, b, c)
	n.expect("one more", a, a.ask(farIP(2)))
}

func TestARelaysRecordsAreLimited(t *testing.T) {
	n := newNetwork(t, 1).ring(3, 0)
	core := n.nodes[0].core
	for group := range Group(maxClaimants + 1) {
		n.tell(0, 1, entry{topic: topic{claim, key{ip: farIP(0)}, group}})
	}
	if core.recorded != maxClaimants || core.counts.Overflowed != 1 {
		t.Errorf("%d records of one address; %+v", core.recorded, core.counts)
	}
	core.recorded = MaxRecords - 1
	for _, i := range []int{1, 2, 1} {
		n.tell(0, 1, entry{topic: topic{claim, key{ip: farIP(i)}, 1}})
	}
	if core.recorded != MaxRecords || core.counts.Overflowed != 2 {
		t.Errorf("%d records; %+v", core.recorded, core.counts)
	}
}

func TestWhoMayChangeARecord(t *testing.T) {
	ip, mac := key{ip: farIP(0)}, key{mac: packettest.MAC(99)}
	for name, test := range map[string]struct {
		holder, from int // switch 9 cannot be reached
		says         entry
		want         []int
	}{
		"its switch withdraws it":  {1, 1, entry{topic: topic{withdraw, ip, 1}}, nil},
		"another switch does":      {1, 2, entry{topic: topic{withdraw, ip, 1}}, []int{1}},
		"in another group":         {1, 1, entry{topic: topic{withdraw, ip, 2}}, []int{1}},
		"a host, in another group": {1, 1, entry{topic: topic{withdraw, mac, 2}}, nil},
		"a newer claim":            {1, 2, entry{topic: topic{claim, ip, 1}, idle: time.Second}, []int{2}},
		"an older claim":           {1, 2, entry{topic: topic{claim, ip, 1}, idle: 2 * time.Second}, []int{1}},
		"older, against the lost":  {9, 2, entry{topic: topic{claim, ip, 1}, idle: 2 * time.Second}, []int{2}},
		"a claim in another group": {1, 2, entry{topic: topic{claim, ip, 2}}, []int{1}},
		"a host in a new group":    {1, 2, entry{topic: topic{claim, mac, 2}}, []int{2}},
		"its switch is lost":       {9, 2, entry{topic: topic{hint, ip, 1}}, nil},
	} {
		n := newNetwork(t, 1).ring(3, 0)
		n.tell(0, test.holder, entry{topic: topic{claim, test.says.key, 1}, idle: time.Second})
		n.tell(0, test.from, test.says)
		core := n.nodes[0].core
		found := core.lookup(test.says.key, 1)
		if !slices.EqualFunc(found, test.want, func(r record, sw int) bool { return r.at == switchID(sw) }) || (len(core.records) == 0) != (core.recorded == 0) {
			t.Errorf("%s: %v, of %d records for %d keys", name, found, core.recorded, len(core.records))
		}
	}
}

func TestRecordsAndLocationsEndOnTime(t *testing.T) {
	n := newNetwork(t, 1).ring(3, 0)
	core, host := n.nodes[0].core, key{mac: packettest.MAC(99)}
	n.tell(0, 1, entry{topic: topic{claim, host, 1}}, entry{topic: topic{hint, host, 1}, at: switchID(1)})
	for _, step := range []struct {
		at              time.Duration
		cached, records int
	}{{locationIdle, 1, 1}, {locationIdle + sweepPeriod, 0, 1}, {recordLifetime - sweepPeriod, 0, 1}, {recordLifetime, 0, 0}} {
		if n.nodes[0].Tick(step.at); len(core.locations) != step.cached || core.recorded != step.records {
			t.Errorf("at %v: %d locations and %d records", step.at, len(core.locations), core.recorded)
		}
	}
}

func TestWhichHintsAreCached(t *testing.T) {
	n := newNetwork(t, 1).ring(3, 0)
	hosts, core := n.populate(), n.nodes[0].core
	say := func(mac packet.MAC, sw int) {
		n.tell(0, 1, entry{topic: topic{hint, key{mac: mac}, 1}, at: switchID(sw)})
	}
	say(packet.Broadcast, 1)
	say(hosts[0].mac, 1)
	say(hosts[1].mac, 0)
	if say(hosts[2].mac, 9); len(core.locations) != 0 {
		t.Errorf("cached: %v", core.locations)
	}
	say(hosts[1].mac, 1)
	say(hosts[2].mac, 2)
	if n.configure(func(c *Config) { c.Cache = 1 }); len(core.locations) != 1 {
		t.Errorf("a smaller cache holds %v", core.locations)
	}
}

func TestMalformedMessagesAreCountedAndIgnored(t *testing.T) {
	core := newNetwork(t, 1).ring(3, 0).nodes[0].core
	good := entry{topic: topic{claim, key{ip: farIP(0)}, 1}}.append([]byte{version, reliable, 0, 0, 0, 0})
	edited := func(at int, value byte) []byte { return slices.Replace(slices.Clone(good), at, at+1, value) }
	for i, b := range [][]byte{nil, good[:headerLen-1], good[:len(good)-1], edited(0, version+1), edited(1, reliable-1), edited(1, unreliable+1), edited(headerLen, byte(hint)+1)} {
		if core.receive(switchID(1), b); core.counts.Malformed != uint64(i+1) || core.recorded != 0 {
			t.Fatalf("%x: %d records; %+v", b, core.recorded, core.counts)
		}
	}
}

func TestWhatWaitsForASwitchIsLimited(t *testing.T) {
	n := newNetwork(t, 1).ring(3, 0)
	s, core := n.nodes[0], n.nodes[0].core
	queue := func(to, count int) {
		for i := range count {
			core.queue(switchID(to), topic{claim, key{ip: farIP(i)}, 1})
		}
	}
	waiting := func(when string, want int) {
		t.Helper()
		if core.queued != want {
			t.Fatalf("%s: %d wait, want %d", when, core.queued, want)
		}
	}
	acknowledge := func(serial uint32) {
		core.receive(switchID(1), be.AppendUint32([]byte{version, acknowledgement}, serial))
	}
	queue(1, 2*maxEntries)
	queue(1, 2*maxEntries)
	waiting("behind the first", 2*maxEntries)
	acknowledge(core.serial + 1)
	s.Tick(resendAfter - 1)
	waiting("after another message's acknowledgement", 2*maxEntries)
	first := core.serial
	acknowledge(first)
	acknowledge(first)
	waiting("after its own, twice", maxEntries)
	acknowledge(core.serial)
	acknowledge(core.serial)

	core.queue(packet.MAC{}, topic{})
	queue(9, 3)
	if s.Tick(resendAfter - 1 + giveUpAfter); len(core.outboxes) != 1 {
		t.Errorf("%d outboxes", len(core.outboxes))
	}
	waiting("for a switch out of reach", 2)
	if s.Tick(resendAfter + giveUpAfter); len(core.outboxes) != 0 {
		t.Errorf("%d outboxes", len(core.outboxes))
	}
	waiting("after giving up", 0)

	core.queued = maxQueued - 1
	queue(1, 3)
	waiting("at the limit", maxQueued)
}

func TestHintsAreLimited(t *testing.T) {
	n := newNetwork(t, 1).ring(3, 0)
	hosts, hints := n.populate(), 0
	frame := append(packet.Fabric{Dst: switchID(1), Src: switchID(0), Hops: 9, Purpose: direct, Group: 1}.Append(nil), hosts[0].to(&station{mac: packettest.MAC(99), ip: netip.IPv4Unspecified()})...)
	for range hintRate/10 + 1 {
		for _, s := range n.nodes[1].Pass(n.links(1)[0].port, frame) {
			if packet.ReadFabric(s.Frame).Purpose == message {
				hints++
			}
		}
	}
	if hints != hintRate/10 {
		t.Errorf("%d hints at once", hints)
	}
}

func TestAFramesPurposeMustFitIt(t *testing.T) {
	n := newNetwork(t, 1).ring(3, 0)
	hosts := n.populate()
	link, to := &station{at: n.links(1)[0]}, hosts[1]
	wrap := func(purpose uint8, frame []byte) []byte {
		return append(packet.Fabric{Dst: switchID(1), Src: switchID(0), Hops: 9, Purpose: purpose, Group: 1}.Append(nil), frame...)
	}
	for _, purpose := range []uint8{direct, relayed, forwarded} {
		n.expect("a frame", link, wrap(purpose, hosts[0].to(to)), to)
		n.expectDrop("a broadcast", link, wrap(purpose, hosts[0].shout()), flow.DropMalformed)
	}
	for _, purpose := range []uint8{0, toServer, broadcast, search, forwarded + 1} {
		n.expectDrop("a frame with another purpose", link, wrap(purpose, hosts[0].to(to)), flow.DropMalformed)
	}
}

func TestASwitchCorrectsARelayThatNamesItInError(t *testing.T) {
	n := newNetwork(t, 1).ring(3, 0)
	a, gone := n.populate()[0], n.newStation()
	for k, frame := range map[key][]byte{{mac: gone.mac}: a.to(gone), {ip: gone.ip}: a.ask(gone.ip)} {
		for _, relay := range n.nodes[0].core.relays(k) {
			n.tell(int(relay[5]-1), 1, entry{topic: topic{claim, k, 1}})
		}
		n.expectDrop("a frame for "+k.String(), a, frame, flow.DropUnknownHost)
		if kept := n.held()[k]; len(kept) != 0 || len(n.nodes[0].core.locations) != 0 {
			t.Errorf("switches %v still keep %v, or the sender's does", kept, k)
		}
	}
}

func TestStaleLocationsNeitherLoopNorLoseAFrame(t *testing.T) {
	n := newNetwork(t, 1).ring(5, 0)
	hosts := n.populate()
	a, b := hosts[0], hosts[4]
	point := func(sw, at int) { n.tell(sw, at, entry{topic: topic{hint, key{mac: b.mac}, 1}, at: switchID(at)}) }
	point(0, 1)
	point(1, 2)
	point(2, 3)
	point(3, 2)
	n.expect("a frame between caches that point at each other", a, a.to(b), b)
	if l := n.nodes[2].core.locations[b.mac]; l != nil && l.at != switchID(4) {
		t.Errorf("switch 2 still points at %v", l.at)
	}
	point(0, 2)
	for _, at := range n.links(2) {
		n.cut(at)
	}
	n.run()
	n.expect("a frame whose cached switch is lost", a, a.to(b), b)
}

func TestTheSecondRelayIsAskedBeforeAnySearch(t *testing.T) {
	n := newNetwork(t, 1).ring(4, 0)
	hosts := n.populate()
	a, b := hosts[0], hosts[2]
	k := key{ip: b.ip}
	n.nodes[n.nodes[0].core.relays(k)[0][5]-1].core.erase(k, func(record) bool { return true })
	if n.expect("ARP", a, a.ask(b.ip), a, b); packet.Ethernet(b.heard[0]).Dst() != b.mac {
		t.Error("the request arrived as a broadcast")
	}
}

func TestRequestsThatAreKeptOutCostNoOwnerItsAddress(t *testing.T) {
	n, core, a, b, _ := lone(t)
	n.configure(func(c *Config) { c.Ports[a.at.port] = Port{Group: 2} })
	for range 2 {
		n.expectDrop("ARP from another group", a, a.ask(b.ip), flow.DropGroup)
		n.wait(2 * answerWithin)
	}
	if len(core.hosts[b.mac].addresses) != 2 {
		t.Errorf("the hosts are %v", core.Hosts())
	}
}

func TestOnlyNeighborDiscoveryIsTakenForIt(t *testing.T) {
	n, _, a, b, c := lone(t)
	solicitation := a.ask(b.ip6)
	like := func(proto packet.Proto, kind uint16) []byte {
		return packet.Spec{SrcMAC: a.mac, DstMAC: packet.MAC(solicitation), Src: a.ip6, Dst: netip.MustParseAddr("ff02::1"), Proto: proto, SrcPort: kind}.Frame()
	}
	n.expect("an echo", a, like(packet.ProtoICMPv6, packet.ICMPv6Echo), b, c)
	n.expect("a solicitation", a, solicitation, a, b)
	n.expect("UDP", a, like(packet.ProtoUDP, packet.ICMPv6Solicit), b, c)
}

func TestASearchMayBeRepeatedAsSoonAsItsPauseEnds(t *testing.T) {
	n, core, a, b, c := lone(t)
	core.nextScan = time.Hour
	n.expect("a search", a, a.ask(farIP(0)), a, b, c)
	n.nodes[0].Tick(n.now + searchPause)
	n.expect("the same again", a, a.ask(farIP(0)), a, b, c)
}
