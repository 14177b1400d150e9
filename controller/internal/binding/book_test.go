package binding_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"path/filepath"
	"testing"
	"time"

	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/controller/internal/store"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

func TestNoAddressEverBelongsToTwoHosts(t *testing.T) {
	reg, err := registry.Load("n", "", func(string) (string, error) {
		return "version: 1\npolicy: p\nswitches: s\nguests: on\naddresses: {subnet: 10.0.0.0/29, subnet6: 'fd00::/64'}\n" +
			"hosts: {fixed: {mac: [020000000001, 020000000002], ip: 10.0.0.1, at: 's:1'}}", nil
	})
	if err != nil {
		t.Fatal(err)
	}
	s, err := store.OpenFile(filepath.Join(t.TempDir(), "store"))
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	r, now, leases := rand.New(rand.NewPCG(1, 1)), time.Now(), 0
	promised := map[netip.Addr]binding.Record{} // as hosts were told, in Since until when
	step := func(tx *store.Tx) {
		now = now.Add(time.Duration(r.IntN(300)) * time.Second)
		b := binding.Book{Tx: tx, Registry: reg, Now: now, Log: func(*store.Tx, time.Time, *binding.Record, *binding.Record) {}}
		mac, at := packettest.MAC(1+r.IntN(8)), binding.Place{Switch: "s", Port: flow.Port(1 + r.IntN(2))}
		switch r.IntN(6) {
		case 0:
			b.Arrive(mac, at)
		case 1:
			b.Leave(mac, at)
		case 2:
			b.Conform(mac)
		case 3:
			b.Claim(mac, []netip.Addr{packettest.IP6(r.IntN(40)), packettest.IP(r.IntN(8))}[r.IntN(2)])
		default:
			if ip := b.Lease(mac, packettest.IP(r.IntN(8)), true, ""); ip.IsValid() && ip != packettest.IP(1) {
				if old := promised[ip]; old.MAC != mac && now.Before(old.Since) || ip == reg.Addresses.Controller {
					t.Fatalf("%v went to %v while %v had it", ip, mac, old.MAC)
				}
				promised[ip], leases = binding.Record{MAC: mac, Since: now.Add(reg.Addresses.Lease)}, leases+1
			}
		}
	}
	if err := s.Update(func(tx *store.Tx) error {
		for range 1500 {
			step(tx)
			owners := map[netip.Addr]bool{}
			for _, name := range binding.Records.Names(tx) {
				record := binding.Records.Get(tx, name)
				for _, a := range record.Addresses {
					if owners[a.IP] || a.IP == packettest.IP(1) && record.Host != "fixed" || record.Host == "fixed" && record.Port == 2 {
						return fmt.Errorf("wrongly bound: %+v", record)
					}
					owners[a.IP] = true
				}
			}
		}
		return nil
	}); err != nil || leases < 20 {
		t.Errorf("%d leases, %v", leases, err)
	}
}
