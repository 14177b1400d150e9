package binding_test

import (
	"fmt"
	"net/netip"
	"path/filepath"
	"testing"
	"time"

	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/controller/internal/store"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

var (
	mac, ip, ip6 = packettest.MAC, packettest.IP, packettest.IP6
	port1, port2 = binding.Place{Switch: "s", Port: 1}, binding.Place{Switch: "s", Port: 2}
)

const (
	addresses = "addresses: {subnet: 10.0.0.0/24, subnet6: 'fd00::/64', pool: 10.0.0.100-10.0.0.109}\n"
	office    = "switches: s\nguests: on\nusers: {file: u}\n" + addresses + "hosts: {a: {mac: [020000000001, 020000000011], ip: [10.0.0.1, 'fd00::1']}, b: {mac: 020000000002}}\n"
)

// book is a Book in a transaction that lasts for a test.
type book struct {
	binding.Book
	*testing.T
}

func inBook(t *testing.T, test func(*book)) {
	s, err := store.OpenFile(filepath.Join(t.TempDir(), "store"))
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	if err := s.Update(func(tx *store.Tx) error {
		b := &book{binding.Book{Tx: tx, Now: time.Now(), Log: func(*store.Tx, time.Time, *binding.Record, *binding.Record) {}}, t}
		b.load(office)
		test(b)
		return nil
	}); err != nil {
		t.Fatal(err)
	}
}

func (b *book) load(text string) {
	var err error
	b.Registry, err = registry.Load("n", "", func(path string) (string, error) {
		return map[string]string{"n": "version: 1\npolicy: p\n" + text, "u": "ann:$argon2id$x\n"}[path], nil
	})
	if err != nil {
		b.Error(err)
	}
}

// record is a host's, after time and the registry have had their say.
func (b *book) record(host int) binding.Record {
	b.Conform(mac(host))
	if r := binding.Records.Get(b.Tx, mac(host).String()); r != nil {
		return *r
	}
	return binding.Record{}
}

func (b *book) want(what string, host int, want string) {
	b.Helper()
	r, got := b.record(host), "away"
	if r.Present() {
		got = fmt.Sprint("port ", r.Port)
	}
	for _, a := range r.Addresses {
		got += " " + a.IP.String()
	}
	for _, u := range r.Users {
		got += " " + u.Name
	}
	if got != want {
		b.Errorf("%s: host %d is %q, want %q", what, host, got, want)
	}
}

func TestAReloadTakesAwayWhatItNoLongerAllows(t *testing.T) {
	const b = "hosts: {b: {mac: 020000000002}"
	for text, want := range map[string]string{
		office:                                "port 2 10.0.0.100 fd00::7 ann",
		"switches: s\n" + addresses + b + "}": "port 2 10.0.0.100 fd00::7",
		"switches: s\nguests: on\nusers: {file: u}\n" + addresses:                             "port 2 10.0.0.100 fd00::7",
		"switches: s\nusers: {file: u}\n" + addresses:                                         "away",
		"switches: t\nusers: {file: u}\n" + addresses + b + "}":                               "away 10.0.0.100 fd00::7",
		"switches: s\n" + addresses + "hosts: {b: {mac: 020000000002, at: 's:1'}}":            "away 10.0.0.100 fd00::7",
		"switches: s\n" + addresses + b + ", c: {mac: 020000000003, ip: 10.0.0.100}}":         "port 2 fd00::7",
		"switches: s\n" + addresses + b + ", c: {mac: 020000000003, ip: 'fd00::7'}}":          "port 2 10.0.0.100",
		"switches: s\naddresses: {subnet: 10.0.0.0/24, pool: 10.0.0.9-10.0.0.99}\n" + b + "}": "port 2",
	} {
		inBook(t, func(b *book) {
			b.Arrive(mac(2), port2)
			b.Lease(mac(2), ip(100), true, "")
			b.Claim(mac(2), ip6(7))
			b.Login(ip(100), binding.User{Name: "ann"})
			b.load(text)
			b.want(text, 2, want)
		})
	}
}

func TestTheStoreRefusesWhatAStaleCallerAsks(t *testing.T) {
	inBook(t, func(b *book) {
		b.load("switches: s\n" + addresses + "hosts: {a: {mac: 020000000001, ip: 10.0.0.1, at: 's:1'}, b: {mac: 020000000002}}")
		b.Arrive(mac(9), port1)
		b.want("unlisted", 9, "away")
		b.Arrive(mac(1), port1)
		b.Arrive(mac(1), port2)
		b.Leave(mac(1), port2)
		b.Claim(mac(1), ip6(7))
		b.want("after news of a port that is not its own", 1, "port 1 10.0.0.1 fd00::7")
		b.Arrive(mac(2), port2)
		for _, other := range []string{"10.0.0.1", "10.0.0.50", "fd00::7", "2001:db8::1", "::ffff:10.0.0.50"} {
			b.Claim(mac(2), netip.MustParseAddr(other))
		}
		b.want("after claims to what is not free", 2, "port 2")
	})
}

func TestAFixedAddressStaysWithTheInterfaceThatUsesIt(t *testing.T) {
	inBook(t, func(b *book) {
		b.Arrive(mac(1), port1)
		b.Arrive(mac(0x11), port2)
		b.want("a second interface", 0x11, "port 2")
		b.Claim(mac(0x11), ip(1))
		b.Release(mac(0x11), ip(1))
		b.want("once it has used the address", 0x11, "port 2 10.0.0.1")
		b.want("the first", 1, "port 1 fd00::1")
	})
}

func TestAddressesLastTheirTime(t *testing.T) {
	inBook(t, func(b *book) {
		pass := func(d time.Duration) { b.Now = b.Now.Add(d) }
		b.Arrive(mac(2), port2)
		b.Lease(mac(2), ip(100), false, "")
		pass(61 * time.Second)
		b.want("after an offer", 2, "port 2")
		b.Lease(mac(2), ip(100), true, "")
		if got := b.Lease(mac(2), ip(101), true, ""); got.IsValid() {
			t.Errorf("a second request got %v", got)
		}
		b.Lease(mac(2), ip(101), false, "")
		b.Release(mac(2), ip(101))
		b.Claim(mac(2), ip6(7))
		b.Leave(mac(2), port2)
		pass(59 * time.Minute)
		b.want("within its lease", 2, "away 10.0.0.100 fd00::7")
		pass(2 * time.Minute)
		b.want("after its lease", 2, "away fd00::7")
		pass(23 * time.Hour)
		if b.want("after a day", 2, "away"); len(binding.Records.Names(b.Tx)) > 0 {
			t.Error("its record is left")
		}
		b.Arrive(mac(3), port2)
		b.Claim(mac(3), ip6(7))
		b.Lease(mac(3), ip(100), true, "")
		b.want("the next host", 3, "port 2 fd00::7 10.0.0.100")
		b.Release(mac(3), ip(100))
		b.want("after a release", 3, "port 2 fd00::7")
	})
}

func TestARecordHoldsOnlySoMuch(t *testing.T) {
	inBook(t, func(b *book) {
		b.Arrive(mac(1), port1)
		b.Arrive(mac(2), port2)
		linkLocal := func(n int) netip.Addr { return netip.AddrFrom16([16]byte{0xfe, 0x80, 15: byte(n)}) }
		b.Claim(mac(1), linkLocal(200))
		for n := range 100 {
			b.Claim(mac(1), ip6(100+n))
			b.Claim(mac(2), linkLocal(1+n))
			b.Login(ip(1), binding.User{Name: fmt.Sprint("u", n)})
			b.Listen(mac(1), netip.AddrFrom4([4]byte{239, 0, 0, byte(n)}), true)
		}
		r := binding.Records.Get(b.Tx, mac(1).String())
		if len(r.Addresses) != binding.MaxAddresses || len(r.Users) != binding.MaxUsers || len(r.Listens) != binding.MaxListens {
			t.Errorf("it has %d addresses, %d users and %d groups", len(r.Addresses), len(r.Users), len(r.Listens))
		}
		if !r.Has(ip(1)) || !r.Has(ip6(1)) || !r.Has(linkLocal(200)) || !r.Has(ip6(199)) {
			t.Errorf("the wrong addresses made room: %v", r.Addresses)
		}
		if got := b.Lease(mac(2), ip(100), true, ""); got.IsValid() || len(b.record(2).Addresses) != binding.MaxAddresses {
			t.Errorf("a full record was promised %v", got)
		}
	})
}

func TestALoginNeedsItsHostAtAPort(t *testing.T) {
	inBook(t, func(b *book) {
		ann := binding.User{Name: "ann"}
		b.Arrive(mac(1), port1)
		b.Login(ip(1), ann)
		b.Login(ip(1), ann)
		b.want("after two logins", 1, "port 1 10.0.0.1 fd00::1 ann")
		b.Leave(mac(1), port1)
		if b.Login(ip(1), ann) || b.Login(ip(99), ann) {
			t.Error("a login from nowhere was taken")
		}
		b.want("after it left", 1, "away 10.0.0.1 fd00::1")
	})
}

func TestAnyChangeOfRightsMakesAnotherRecord(t *testing.T) {
	base := binding.Record{MAC: mac(1), Host: "a", Switch: "s", Port: 1, Addresses: []binding.Address{{IP: ip(1)}}, Users: []binding.User{{Name: "ann"}}}
	for name, change := range map[string]func(*binding.Record){
		"host":      func(r *binding.Record) { r.Host = "b" },
		"switch":    func(r *binding.Record) { r.Switch = "t" },
		"port":      func(r *binding.Record) { r.Port = 2 },
		"port name": func(r *binding.Record) { r.PortName = "eth1" },
		"address":   func(r *binding.Record) { r.Addresses = []binding.Address{{IP: ip(2)}} },
		"user":      func(r *binding.Record) { r.Users = []binding.User{{Name: "bob"}} },
		"groups":    func(r *binding.Record) { r.Users = []binding.User{{Name: "ann", Groups: []string{"staff"}}} },
	} {
		other := base
		if change(&other); base.Same(&other) {
			t.Errorf("another %s goes unnoticed", name)
		}
	}
}
