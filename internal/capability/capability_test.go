package capability

import (
	"bytes"
	"crypto/ed25519"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

const now, expiry Time = 1000, 1060

func newKey(t testing.TB, replica int, epoch uint8, secret Secret) *Key {
	t.Helper()
	k, err := NewKey(replica, epoch, secret)
	if err != nil {
		t.Fatal(err)
	}
	return k
}

// path is a route with the ring of each of its switches.
type path struct {
	hops  []Hop
	rings []*Ring
}

func newPath(t testing.TB, n int, checks ...int) (p path) {
	for i := range n {
		k := newKey(t, 2, uint8(i), Secret{byte(i)})
		p.hops, p.rings = append(p.hops, Hop{Key: k, In: flow.Port(i + 1), Out: flow.MaxPort - flow.Port(i)}), append(p.rings, Ring{}.With(k))
	}
	for _, i := range checks {
		p.hops[i].Flags = Check
	}
	return p
}

func (p path) issue(t testing.TB, frame []byte) Capability {
	t.Helper()
	k := flow.KeyOf(frame, 0)
	tuple := k.Tuple()
	c, err := NewIssuer(2).Issue(p.hops, &tuple, expiry)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func attached(t testing.TB, c Capability, frame []byte) flow.Frame {
	t.Helper()
	f := flow.NewFrame(frame)
	if why := Attach(&f, c); why != OK || len(f.Bytes()) != len(frame)+c.Overhead() {
		t.Fatalf("%v: %d bytes became %d", why, len(frame), len(f.Bytes()))
	}
	return f
}

// carry takes a frame through the switches from one on.
func (p path) carry(f *flow.Frame, from int) Reason {
	for i := from; i < len(p.hops); i++ {
		s, why := Peel(f, p.rings[i], p.hops[i].In, now)
		if why != OK {
			return why
		}
		if s.Out != p.hops[i].Out || s.Last != (i == len(p.hops)-1) {
			return Reasons
		}
	}
	return OK
}

func udp(v6 bool, port uint16, size int) []byte {
	s := packettest.Spec(1, 2, packet.ProtoUDP, 4000, port)
	if s.Payload = make([]byte, size); v6 {
		s.Src, s.Dst = packettest.IP6(1), packettest.IP6(2)
	}
	return s.Frame()
}

func TestFramesArriveWholeAndShowNoAddress(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 1))
	other := append(packet.AppendEthernet(nil, packettest.MAC(2), packettest.MAC(1), 0x88f7), make([]byte, 46)...)
	flows := [][][]byte{{other}, {packet.InsertTag(udp(false, 9, 8), packet.TypeVLAN, 7)}}
	for _, v6 := range []bool{false, true} {
		flows = append(flows, packettest.Fragments(udp(v6, 9, 300), 7, 64))
	}
	for range 300 {
		flows = append(flows, [][]byte{packettest.Valid(r)})
	}
	for n, frames := range flows {
		p := newPath(t, 1+n%MaxHops)
		for i := range p.hops {
			if len(p.hops) < 8 {
				p.hops[i].Flags = Flags(r.IntN(4))
			}
		}
		c, k := p.issue(t, frames[0]), flow.KeyOf(frames[0], 0)
		c2 := slices.Clone(c)
		secrets := [][]byte{frames[0][:6], frames[0][6:12]}
		if src, dst := k.IPs(); src.Is6() { // four bytes would turn up in ciphertext by chance
			secrets = append(secrets, src.AsSlice(), dst.AsSlice())
		}
		for _, frame := range frames {
			f := attached(t, c, frame)
			if slices.ContainsFunc(secrets, func(s []byte) bool { return bytes.Contains(f.Bytes(), s) }) {
				t.Fatalf("an address shows in %x", f.Bytes())
			}
			if why := p.carry(&f, 0); why != OK || !bytes.Equal(f.Bytes(), frame) || !bytes.Equal(c, c2) {
				t.Fatalf("%v: sent %x\ngot %x", why, frame, f.Bytes())
			}
		}
	}
}

func TestPayloadIsTheSameBetweenAnyHosts(t *testing.T) {
	p := newPath(t, 2)
	var payloads [2][]byte
	for i := range payloads {
		frame := packettest.UDP(1+i, 5+i, 9)
		packettest.Unfinish(frame)
		c := p.issue(t, frame)
		f := attached(t, c, frame)
		payloads[i] = slices.Clone(f.Bytes()[len(c):])
		if why := p.carry(&f, 0); why != OK || !bytes.Equal(f.Bytes(), packettest.UDP(1+i, 5+i, 9)) {
			t.Errorf("%v: the checksum was not finished in %x", why, f.Bytes())
		}
	}
	if !bytes.Equal(payloads[0], payloads[1]) {
		t.Errorf("addresses or their checksums show:\n%x\n%x", payloads[0], payloads[1])
	}
}

func TestAnyChangedBitIsRefused(t *testing.T) {
	for _, p := range []path{newPath(t, 1), newPath(t, 10), newPath(t, 4, 1, 3)} {
		for _, frame := range [][]byte{udp(false, 9, 20), udp(true, 9, 20)} {
			f := attached(t, p.issue(t, frame), frame)
			for i, hop := range p.hops {
				guarded, tags, _ := extent(f.Bytes())
				if tags > 0 {
					guarded = len(f.Bytes())
				}
				for bit := range guarded * 8 {
					changed := flow.NewFrame(f.Bytes())
					changed.Bytes()[bit/8] ^= 1 << (bit % 8)
					if why := p.carry(&changed, i); why == OK || why == Reasons {
						t.Fatalf("bit %d, changed before switch %d of %d, passed", bit, i, len(p.hops))
					}
				}
				if _, why := Peel(&f, p.rings[i], hop.In, now); why != OK {
					t.Fatal(why)
				}
			}
		}
	}
}

func TestRefusalsNameTheirReason(t *testing.T) {
	p, frame := newPath(t, 1, 0), udp(false, 9, 20)
	c, ring := p.issue(t, frame), p.rings[0]
	second := ring.With(newKey(t, 2, 1, NewSecret()))
	for name, test := range map[string]struct {
		frame []byte
		ring  *Ring
		in    flow.Port
		now   Time
		want  Reason
	}{
		"last second":     {frame, ring, 1, expiry - 1, OK},
		"expired":         {frame, ring, 1, expiry, Expired},
		"another port":    {frame, ring, 2, now, WrongPort},
		"another service": {udp(false, 10, 20), ring, 1, now, WrongService},
		"another source":  {packettest.Spec(1, 2, packet.ProtoUDP, 4001, 9).Frame(), ring, 1, now, WrongService},
		"TCP":             {packettest.Spec(1, 2, packet.ProtoTCP, 4000, 9).Frame(), ring, 1, now, WrongService},
		"TCP fragment":    {packettest.Fragments(packettest.Spec(1, 2, packet.ProtoTCP, 4000, 9).Frame(), 1, 8)[1], ring, 1, now, WrongService},
		"one rekeying":    {frame, second, 1, now, OK},
		"a key repeated":  {frame, second.With(newKey(t, 2, 1, NewSecret())), 1, now, OK},
		"two rekeyings":   {frame, second.With(newKey(t, 2, 2, NewSecret())), 1, now, UnknownKey},
		"keys dropped":    {frame, new(Ring), 1, now, UnknownKey},
		"another secret":  {frame, Ring{}.With(newKey(t, 2, 0, NewSecret())), 1, now, Forged},
	} {
		f := attached(t, c, test.frame)
		if _, why := Peel(&f, test.ring, test.in, test.now); why != test.want {
			t.Errorf("%s: %v, want %v", name, why, test.want)
		}
	}
	f := attached(t, c, frame)
	f.Buffer[len(f.Buffer)-1]++
	six, tight := flow.NewFrame(udp(true, 9, 0)), flow.Frame{Buffer: frame}
	got := []Reason{p.carry(&f, 0), Attach(&six, c), Attach(&tight, c), Attach(&six, c[:len(c)-1])}
	if want := []Reason{Tampered, WrongService, NoRoom, Malformed}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestNoNonceRepeats(t *testing.T) {
	hop := newPath(t, 1).hops[0]
	twice := path{[]Hop{hop, hop, hop}, slices.Repeat([]*Ring{Ring{}.With(hop.Key)}, 3)}
	frame, seen := udp(false, 9, 0), map[string]bool{}
	k := flow.KeyOf(frame, 0)
	tuple := k.Tuple()
	for range 3 { // restarts that wrongly keep the key, under a clock that stands still
		issuer := NewIssuer(2)
		for range 100 {
			c, err := issuer.Issue(twice.hops, &tuple, expiry)
			if err != nil {
				t.Fatal(err)
			}
			f := attached(t, c, frame)
			for range twice.hops {
				seen[string(f.Bytes()[atNonce:headerLen])] = true
				Peel(&f, twice.rings[0], hop.In, now)
			}
		}
	}
	if len(seen) != 900 {
		t.Errorf("900 layers had %d nonces", len(seen))
	}
}

func TestImpossibleRoutesAreRefused(t *testing.T) {
	wide := newPath(t, 1).hops
	wide[0].Out = flow.PortController
	for i, route := range [][]Hop{nil, {{}}, wide, {{Key: newKey(t, 1, 0, Secret{})}}, newPath(t, MaxHops+1).hops, newPath(t, MaxHops, 0).hops} {
		if _, err := NewIssuer(2).Issue(route, new(flow.Tuple), expiry); err == nil {
			t.Errorf("route %d was issued", i)
		}
	}
}

func TestForwardingDoesNotAllocate(t *testing.T) {
	p, frame := newPath(t, 3, 1), udp(true, 9, 100)
	c, f := p.issue(t, frame), flow.NewFrame(frame)
	if n := testing.AllocsPerRun(100, func() {
		if f.Load(frame); Attach(&f, c) != OK || p.carry(&f, 0) != OK {
			t.Fatal("refused")
		}
	}); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func TestRevocationsProveThemselves(t *testing.T) {
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	keys := [Replicas]ed25519.PublicKey{2: key.Public().(ed25519.PublicKey)}
	c := newPath(t, 1).issue(t, udp(false, 9, 0))
	r := Revoke(key, c.ID(), c.Expiry())
	if got, why := ReadRevocation(r[:], &keys, now); why != OK || got.ID() != c.ID() || got.Expiry() != expiry {
		t.Fatal(why, got)
	}
	if _, why := ReadRevocation(r[:], &keys, expiry); why != Expired {
		t.Error("an old one:", why)
	}
	for bit := range len(r) * 8 {
		changed := r
		changed[bit/8] ^= 1 << (bit % 8)
		if _, why := ReadRevocation(changed[:], &keys, now); why == OK {
			t.Fatalf("bit %d passed", bit)
		}
	}
}

// FuzzPeel puts any bytes behind a genuine header, and peels them alone too.
func FuzzPeel(f *testing.F) {
	p := newPath(f, 2)
	var issued [2]Capability
	var tuples [2]flow.Tuple
	for i, frame := range [][]byte{udp(false, 9, 20), udp(true, 9, 20)} {
		k := flow.KeyOf(frame, 0)
		issued[i], tuples[i] = p.issue(f, frame), k.Tuple()
		whole := attached(f, issued[i], frame)
		for n := range len(whole.Bytes()) - len(issued[i]) + 1 {
			f.Add(whole.Bytes()[len(issued[i]):][:n])
		}
		f.Add(whole.Bytes())
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		alone := flow.NewFrame(data)
		p.carry(&alone, 0)
		for i, c := range issued {
			alone.Load(data)
			Attach(&alone, c)
			frame := flow.Frame{Buffer: slices.Concat(c, data)}
			if p.carry(&frame, 0) != OK {
				continue
			}
			k := flow.KeyOf(frame.Bytes(), 0)
			got := k.Tuple()
			if k.Traits()&packet.LaterFragment != 0 {
				got.Proto, got.SrcPort, got.DstPort = tuples[i].Proto, tuples[i].SrcPort, tuples[i].DstPort
			}
			if got != tuples[i] {
				t.Errorf("delivered to %+v", got)
			}
		}
	})
}

func BenchmarkIssueTenHops(b *testing.B) {
	p, issuer, tuple := newPath(b, 10), NewIssuer(2), flow.Tuple{Type: packet.TypeIPv4}
	for b.Loop() {
		if _, err := issuer.Issue(p.hops, &tuple, expiry); err != nil {
			b.Fatal(err)
		}
	}
	b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "capabilities/s")
}

func BenchmarkAttach(b *testing.B) {
	frame := udp(false, 9, 18)
	c, f := newPath(b, 10).issue(b, frame), flow.NewFrame(frame)
	for b.Loop() {
		if f.Load(frame); Attach(&f, c) != OK {
			b.Fatal("refused")
		}
	}
}

// BenchmarkPeel includes a copy of the frame, since Peel uses it up.
func BenchmarkPeel(b *testing.B) {
	for name, p := range map[string]path{"last": newPath(b, 1), "of 3": newPath(b, 3), "of 10": newPath(b, 10), "checked": newPath(b, 3, 0)} {
		b.Run(name, func(b *testing.B) {
			frame := udp(false, 9, 18)
			whole, f := attached(b, p.issue(b, frame), frame), flow.Frame{}
			for b.Loop() {
				f.Load(whole.Bytes())
				if _, why := Peel(&f, p.rings[0], 1, now); why != OK {
					b.Fatal(why)
				}
			}
		})
	}
}

func TestOnlyWellFormedCapabilitiesAreValid(t *testing.T) {
	c := newPath(t, 1).issue(t, udp(false, 9, 0))
	edited := func(at int, value byte, grow int) Capability {
		changed := append(slices.Clone(c), make([]byte, max(grow, 0))...)
		changed[at] = value
		return changed[:len(c)+grow]
	}
	for name, bad := range map[string]Capability{
		"empty":           nil,
		"half a header":   c[:headerLen-1],
		"of another kind": edited(atAddresses-1, byte(Kind)+1, 0),
		"too long":        edited(0, c[0], 1),
		"without layers":  edited(atCounts, 0, -layerLen),
		"odd addresses":   edited(atAddresses, 9, 1),
	} {
		if bad.Valid() {
			t.Errorf("a capability that is %s is valid", name)
		}
	}
}

func TestNoEdgeAttachesToARPOrABrokenFrame(t *testing.T) {
	p, frame := newPath(t, 1), udp(false, 9, 20)
	arp := packet.Solicit(packet.Station{MAC: packettest.MAC(1), IP: packettest.IP(1)}, packettest.IP(2))
	c := p.issue(t, frame)
	room := func(n int) flow.Frame { return flow.Frame{Buffer: append(make([]byte, n), frame...), Start: n} }
	for name, test := range map[string]struct {
		frame flow.Frame
		c     Capability
		want  Reason
	}{
		"ARP":              {flow.NewFrame(arp), p.issue(t, arp), WrongService},
		"cut short":        {flow.NewFrame(frame[:packet.EthernetLen+packet.IPv4Len+4]), c, Malformed},
		"just enough room": {room(c.Overhead()), c, OK},
		"a byte less":      {room(c.Overhead() - 1), c, NoRoom},
	} {
		if why := Attach(&test.frame, test.c); why != test.want {
			t.Errorf("%s: %v, want %v", name, why, test.want)
		}
	}
}

// A switch on the way could put any payload behind a genuine capability.
func TestTheLastSwitchDeliversOnlyTheNamedService(t *testing.T) {
	p := newPath(t, 1)
	ethernet := func(kind packet.EtherType) []byte {
		return append(packet.AppendEthernet(nil, packettest.MAC(2), packettest.MAC(1), kind), make([]byte, 46)...)
	}
	ip := func(proto packet.Proto, src, dst uint16) []byte {
		return packettest.Spec(1, 2, proto, src, dst).Frame()
	}
	payload := func(frame []byte) []byte {
		c := p.issue(t, frame)
		f := attached(t, c, frame)
		return f.Bytes()[len(c):]
	}
	const gre, esp = 47, 50
	arp, echo, four := packet.Solicit(packet.Station{MAC: packettest.MAC(1), IP: packettest.IP(1)}, packettest.IP(2)), ip(packet.ProtoICMP, 8, 0), udp(false, 9, 20)
	// Behind the fragment header of a first fragment may come other extension headers.
	later := packettest.Fragments(udp(true, 9, 40), 1, 16)[1]
	later[packet.EthernetLen+packet.IPv6Len] = 60
	for name, test := range map[string]struct {
		named, payload []byte
		want           Reason
	}{
		"another EtherType":        {ethernet(0x88f7), payload(ethernet(0x88f8)), WrongService},
		"ARP":                      {arp, arp[packet.AddressesLen:], WrongService},
		"the same ICMP":            {echo, payload(echo), OK},
		"another ICMP type":        {echo, payload(ip(packet.ProtoICMP, 5, 0)), WrongService},
		"another ICMP code":        {echo, payload(ip(packet.ProtoICMP, 8, 1)), WrongService},
		"a protocol without ports": {ip(gre, 0, 0), payload(ip(gre, 0, 0)), OK},
		"another such protocol":    {ip(gre, 0, 0), payload(ip(esp, 0, 0)), WrongService},
		"a later IPv6 fragment":    {udp(true, 9, 40), payload(later), OK},
		"half an EtherType":        {four, payload(four)[:1], Malformed},
		"half an IP header":        {four, payload(four)[:8], Malformed},
		"half a UDP header":        {four, payload(four)[:18], Malformed},
	} {
		f := flow.NewFrame(slices.Concat(p.issue(t, test.named), test.payload))
		if why := p.carry(&f, 0); why != test.want {
			t.Errorf("%s: %v, want %v", name, why, test.want)
		}
	}
}

func TestKeysAreOnlyForReplicasThatExist(t *testing.T) {
	for replica, want := range map[int]bool{-1: false, 0: true, Replicas - 1: true, Replicas: false} {
		if _, err := NewKey(replica, 0, Secret{}); (err == nil) != want {
			t.Errorf("replica %d: %v", replica, err)
		}
	}
	if one, other := NewSecret(), NewSecret(); one == other {
		t.Error("two secrets are the same")
	}
}

func TestAKeyReplacesTheOneOfItsEpoch(t *testing.T) {
	older, newer, again := newKey(t, 2, 0, NewSecret()), newKey(t, 2, 1, NewSecret()), newKey(t, 2, 0, NewSecret())
	if ring := new(Ring).With(older).With(newer).With(again); ring.find(2, 0) != again || ring.find(2, 1) != newer || ring.find(Replicas, 0) != nil {
		t.Error("the ring holds the wrong keys")
	}
	if ring := new(Ring).With(older).With(again); ring.find(2, 0) != again {
		t.Error("the newest key was not replaced")
	}
}

func TestATagKeyServesOneSwitchAndOneCapability(t *testing.T) {
	one, other, nonce := newKey(t, 2, 0, NewSecret()), newKey(t, 2, 0, NewSecret()), []byte{1}
	var sum [32]byte
	if tag := one.tagKey(nonce).tag(&sum); tag == other.tagKey(nonce).tag(&sum) || tag == one.tagKey([]byte{2}).tag(&sum) {
		t.Error("two tags are the same")
	}
}

func TestARevocationHasOneLengthAndOneVersion(t *testing.T) {
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	keys := [Replicas]ed25519.PublicKey{key.Public().(ed25519.PublicKey)}
	r := Revoke(key, 1, expiry)
	next := r
	next[0]++
	copy(next[signedLen:], ed25519.Sign(key, next.signed()))
	for _, b := range [][]byte{nil, r[:len(r)-1], append(r[:], 0), next[:]} {
		if _, why := ReadRevocation(b, &keys, now); why != Malformed {
			t.Errorf("%x: %v", b, why)
		}
	}
	if _, why := ReadRevocation(r[:], &keys, expiry-1); why != OK {
		t.Errorf("in its last second: %v", why)
	}
	stray := Revoke(key, Replicas<<56, expiry)
	if _, why := ReadRevocation(stray[:], &keys, now); why != UnknownKey {
		t.Errorf("of no replica: %v", why)
	}
}
