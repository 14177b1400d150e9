// Package binding ties together a MAC address, its host, its port, its IP
// addresses and its users. Every change is a transaction on the store, so that
// what a host was told survives a crash, and replicas agree.
package binding

import (
	"net/netip"
	"slices"
	"time"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
)

// Limits on one binding, all chosen.
const (
	MaxAddresses = 16
	MaxUsers     = 16
	MaxListens   = 64
)

// Record is what is bound to one MAC address. Its slices are never changed in place.
type Record struct {
	MAC  packet.MAC `json:"mac"`
	Host string     `json:"host"` // registry.Unregistered for a guest
	// Switch is empty while the host is away. It keeps its lease meanwhile.
	Switch    string    `json:"switch"`
	Port      flow.Port `json:"port"`
	PortName  string    `json:"port_name"`
	Addresses []Address `json:"addresses"`
	Users     []User    `json:"users"`
	// Listens are the multicast groups that it has joined.
	Listens []netip.Addr `json:"listens"`
	// CallsItself is the name that the host gave by DHCP. It proves nothing.
	CallsItself string    `json:"calls_itself"`
	Since       time.Time `json:"since"` // when it came to this port, or left
}

// Address is an IP address of a host.
type Address struct {
	IP      netip.Addr `json:"ip"`
	Expires time.Time  `json:"expires,omitzero"` // of a lease
}

// User is a login at a host.
type User struct {
	Name    string    `json:"name"`
	Groups  []string  `json:"groups"` // as the directory gave them
	Expires time.Time `json:"expires"`
}

// Present reports whether the host is at a port.
func (r *Record) Present() bool { return r.Switch != "" }

// Has reports whether an IP address is bound.
func (r *Record) Has(ip netip.Addr) bool {
	return slices.ContainsFunc(r.Addresses, func(a Address) bool { return a.IP == ip })
}

// Same reports whether two records bind the same things, as they do after a
// lease is renewed or a multicast group joined.
func (r *Record) Same(other *Record) bool {
	return r.MAC == other.MAC && r.Host == other.Host && r.Switch == other.Switch && r.Port == other.Port && r.PortName == other.PortName &&
		slices.EqualFunc(r.Addresses, other.Addresses, func(a, b Address) bool { return a.IP == b.IP }) &&
		slices.EqualFunc(r.Users, other.Users, func(a, b User) bool { return a.Name == b.Name && slices.Equal(a.Groups, b.Groups) })
}
