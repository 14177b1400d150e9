package binding

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/controller/internal/store"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/rendezvous"
)

// Records holds every binding, by MAC address.
const Records store.Table[Record] = "host"

// owners makes an IP address belong to one record at most.
const owners store.Table[packet.MAC] = "address"

// offerHold is how long an address that was offered waits for its request.
const offerHold = time.Minute

// Place is a port of a switch.
type Place struct {
	Switch   string
	Port     flow.Port
	PortName string
}

// Book changes bindings inside a transaction. It checks each change against the
// store, since the caller may have seen an older state.
type Book struct {
	Tx       *store.Tx
	Registry *registry.Registry
	Now      time.Time
	// Log records a change to what is bound. Either record may be nil.
	Log func(tx *store.Tx, at time.Time, old, now *Record)
}

// edit changes a record that exists, and deletes it once it binds nothing.
func (b Book) edit(mac packet.MAC, change func(*Record)) {
	if r := Records.Get(b.Tx, mac.String()); r != nil {
		change(r)
		b.save(r)
	}
}

func (b Book) save(r *Record) {
	name := r.MAC.String()
	old := Records.Get(b.Tx, name)
	if old != nil {
		for _, a := range old.Addresses {
			if !r.Has(a.IP) {
				owners.Delete(b.Tx, a.IP.String())
			}
		}
	}
	for _, a := range r.Addresses {
		owners.Put(b.Tx, a.IP.String(), &r.MAC)
	}
	if !r.Present() && len(r.Addresses) == 0 {
		Records.Delete(b.Tx, name)
		b.Log(b.Tx, b.Now, old, nil)
		return
	}
	if Records.Put(b.Tx, name, r); old == nil || !old.Same(r) {
		b.Log(b.Tx, b.Now, old, r)
	}
}

// HostName is what the policy calls a MAC address, or "" if it may not join.
func HostName(r *registry.Registry, mac packet.MAC) string {
	if h := r.HostByMAC(mac); h != nil {
		return h.Name
	}
	if r.Guests {
		return registry.Unregistered
	}
	return ""
}

// MayBeAt reports whether a host that may join is allowed on a port.
func MayBeAt(r *registry.Registry, mac packet.MAC, at Place) bool {
	h := r.HostByMAC(mac)
	return r.HasSwitch(at.Switch) && (h == nil || h.Pin == nil || h.Pin.Is(at.Switch, at.Port, at.PortName))
}

// Place is where the host is.
func (r *Record) Place() Place { return Place{r.Switch, r.Port, r.PortName} }

// moveTo ends what was true of the old port: logins, and multicast groups.
func (r *Record) moveTo(at Place, now time.Time) {
	if r.Place() != at {
		r.Switch, r.Port, r.PortName, r.Since, r.Users, r.Listens = at.Switch, at.Port, at.PortName, now, nil, nil
	}
}

// Arrive binds a host to a port, with its fixed addresses.
func (b Book) Arrive(mac packet.MAC, at Place) {
	name := HostName(b.Registry, mac)
	if name == "" || !MayBeAt(b.Registry, mac, at) {
		return
	}
	r := cmp.Or(Records.Get(b.Tx, mac.String()), &Record{MAC: mac, Host: name})
	r.moveTo(at, b.Now)
	b.conform(r)
	b.save(r)
}

// Leave unbinds a host from a port, if it is still there. It keeps its lease.
func (b Book) Leave(mac packet.MAC, at Place) {
	b.edit(mac, func(r *Record) {
		if r.Place() == at {
			r.moveTo(Place{}, b.Now)
		}
	})
}

// Conform removes from a record what has expired or the registry no longer allows.
func (b Book) Conform(mac packet.MAC) { b.edit(mac, b.conform) }

// awayLimit is how long addresses without a lease stay with a host that has left.
const awayLimit = 24 * time.Hour

// Conformed returns a record as Conform would leave it, but for fixed addresses
// that it has yet to take.
func Conformed(r Record, reg *registry.Registry, now time.Time) Record {
	if name := HostName(reg, r.MAC); name != r.Host {
		r.Host, r.Users = name, nil
	}
	if r.Host == "" || r.Present() && !MayBeAt(reg, r.MAC, r.Place()) {
		r.moveTo(Place{}, now)
	}
	own := reg.HostByMAC(r.MAC)
	r.Addresses = without(r.Addresses, func(a Address) bool {
		fixed := reg.HostByIP(a.IP)
		switch {
		case r.Host == "", fixed != nil && fixed != own:
			return true
		case fixed == nil && a.IP.Is4():
			return now.After(a.Expires) || !leasable(reg, a.IP)
		}
		return !reg.Inside(a.IP) || !r.Present() && now.Sub(r.Since) > awayLimit
	})
	r.Users = without(r.Users, func(u User) bool { return now.After(u.Expires) || !reg.HasUser(u.Name) })
	return r
}

// without is slices.DeleteFunc that leaves the list as it is.
func without[T any](list []T, gone func(T) bool) []T {
	if !slices.ContainsFunc(list, gone) {
		return list
	}
	return slices.DeleteFunc(slices.Clone(list), gone)
}

func (b Book) conform(r *Record) {
	*r = Conformed(*r, b.Registry, b.Now)
	if h := b.Registry.HostByMAC(r.MAC); h != nil && r.Present() {
		for _, ip := range h.IPs {
			if owner := owners.Get(b.Tx, ip.String()); owner == nil || b.Registry.HostByMAC(*owner) != h {
				b.take(r, Address{IP: ip})
			}
		}
	}
}

// take gives an address to a record, from whichever had it.
func (b Book) take(r *Record, a Address) {
	is := func(other Address) bool { return other.IP == a.IP }
	if owner := owners.Get(b.Tx, a.IP.String()); owner != nil && *owner != r.MAC {
		b.edit(*owner, func(old *Record) { old.Addresses = without(old.Addresses, is) })
	}
	if i := slices.IndexFunc(r.Addresses, is); i >= 0 {
		r.Addresses[i] = a
		return
	}
	// Privacy addresses come and go, so the oldest makes room.
	if i := slices.IndexFunc(r.Addresses, func(old Address) bool {
		return old.IP.Is6() && !old.IP.IsLinkLocalUnicast() && b.Registry.HostByIP(old.IP) == nil
	}); i >= 0 && len(r.Addresses) >= MaxAddresses {
		r.Addresses = slices.Delete(r.Addresses, i, i+1)
	}
	if len(r.Addresses) < MaxAddresses {
		r.Addresses = append(r.Addresses, a)
	}
}

// Claimable reports whether a host may take an address just by using it, if no
// other has it: its own fixed ones, and IPv6 that hosts choose for themselves.
func Claimable(r *registry.Registry, mac packet.MAC, ip netip.Addr) bool {
	if fixed := r.HostByIP(ip); fixed != nil {
		return fixed == r.HostByMAC(mac)
	}
	return ip.Is6() && !ip.Is4In6() && r.Inside(ip)
}

// Claim binds an address that a host has begun to use.
func (b Book) Claim(mac packet.MAC, ip netip.Addr) {
	if Claimable(b.Registry, mac, ip) && (b.Registry.HostByIP(ip) != nil || !owners.Has(b.Tx, ip.String())) {
		b.edit(mac, func(r *Record) { b.take(r, Address{IP: ip}) })
	}
}

func leasable(r *registry.Registry, ip netip.Addr) bool {
	return r.Addresses.Pool.Contains(ip) && ip != r.Addresses.Controller && r.HostByIP(ip) == nil
}

// Lease gives a host its IPv4 address: the fixed one, the one it has, the one it
// wants, or any. Unless firm, the address is only held for an offer. The result
// is invalid if the pool is empty, or if a firm request wants another address.
func (b Book) Lease(mac packet.MAC, wanted netip.Addr, firm bool, callsItself string) (ip netip.Addr) {
	b.edit(mac, func(r *Record) {
		a := b.choose(r, wanted)
		if !a.IP.IsValid() || firm && a.IP != wanted {
			return
		}
		if until := b.Now.Add(map[bool]time.Duration{true: b.Registry.Addresses.Lease, false: offerHold}[firm]); b.Registry.HostByIP(a.IP) == nil && until.After(a.Expires) {
			a.Expires = until
		}
		if b.take(r, a); r.Has(a.IP) {
			ip, r.CallsItself = a.IP, callsItself
		}
	})
	return ip
}

func (b Book) choose(r *Record, wanted netip.Addr) Address {
	if h := b.Registry.HostByMAC(r.MAC); h != nil {
		if i := slices.IndexFunc(h.IPs, netip.Addr.Is4); i >= 0 {
			return Address{IP: h.IPs[i]}
		}
	}
	if i := slices.IndexFunc(r.Addresses, func(a Address) bool { return leasable(b.Registry, a.IP) }); i >= 0 {
		return r.Addresses[i]
	}
	// Starting from its MAC address tends to give a host the same IP address again.
	pool := b.Registry.Addresses.Pool
	for i, start := 0, int(rendezvous.Score(r.MAC.Uint64(), 0)>>40); i <= pool.Len(); i++ {
		if leasable(b.Registry, wanted) && !owners.Has(b.Tx, wanted.String()) {
			return Address{IP: wanted}
		}
		wanted = pool.At(start + i)
	}
	return Address{}
}

// Release ends a lease.
func (b Book) Release(mac packet.MAC, ip netip.Addr) {
	b.edit(mac, func(r *Record) {
		r.Addresses = without(r.Addresses, func(a Address) bool { return a.IP == ip && !a.Expires.IsZero() })
	})
}

// Login binds a user to the host that has an address, and reports whether it did.
func (b Book) Login(ip netip.Addr, u User) (done bool) {
	b.editOwner(ip, func(r *Record) {
		r.Users = without(r.Users, func(old User) bool { return old.Name == u.Name })
		if done = r.Present() && len(r.Users) < MaxUsers; done {
			u.Expires = b.Now.Add(b.Registry.Portal.Session)
			r.Users = append(r.Users, u)
		}
	})
	return done
}

// Logout unbinds every user of the host that has an address.
func (b Book) Logout(ip netip.Addr) { b.editOwner(ip, func(r *Record) { r.Users = nil }) }

func (b Book) editOwner(ip netip.Addr, change func(*Record)) {
	if owner := owners.Get(b.Tx, ip.String()); owner != nil {
		b.edit(*owner, change)
	}
}

// Listen notes that a host has joined a multicast group, or left it.
func (b Book) Listen(mac packet.MAC, group netip.Addr, on bool) {
	b.edit(mac, func(r *Record) {
		if r.Listens = without(r.Listens, func(old netip.Addr) bool { return old == group }); on && len(r.Listens) < MaxListens {
			r.Listens = append(r.Listens, group)
		}
	})
}
