// Package registry reads network.yaml: every name that the policy can use.
package registry

import (
	"cmp"
	"net/netip"
	"path/filepath"
	"slices"

	"github.com/weirswitch/weir/internal/combine"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/guard"
	"github.com/weirswitch/weir/internal/middlebox"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/textfile"
	"github.com/weirswitch/weir/internal/yamlfile"
)

// Names that the policy has without a line in the file.
const (
	Outside         = "outside"         // the host that stands for all beyond the gateway
	Unregistered    = "unregistered"    // the host that stands for all guests
	Unauthenticated = "unauthenticated" // the user of a host at which nobody is logged in
	All             = "all"             // the group of every registered host and every logged-in user
	PortalName      = "portal"          // the controller's name in DNS
)

// Reader gives the text of a file, as textfile.Read does.
type Reader func(path string) (string, error)

// Registry is a network's file, checked and indexed. It does not change.
type Registry struct {
	File
	// Accounts maps each user of the password file to the hash of the password.
	Accounts map[string]string
	// Warnings are the settings that have no effect.
	Warnings []*textfile.Error

	features combine.Set
	inside   guard.Inside
	switches map[string]bool
	byLabel  map[string]*Host // in lower case
	byMAC    map[packet.MAC]*Host
	byIP     map[netip.Addr]*Host
	parents  map[string][]string // the groups that name a member directly
}

// Load reads a network's file and its password file. The mode, if not empty,
// takes the place of the file's.
func Load(path string, mode Mode, read Reader) (*Registry, error) {
	text, err := read(path)
	if err != nil {
		return nil, err
	}
	r := &Registry{File: defaults(), switches: map[string]bool{}, byLabel: map[string]*Host{}, byMAC: map[packet.MAC]*Host{}, byIP: map[netip.Addr]*Host{}, parents: map[string][]string{}}
	r.At.File = path
	if err := yamlfile.Decode(path, text, &r.File); err != nil {
		return nil, err
	}
	byDefault := Flows
	if r.Policy == "" {
		byDefault = None
	}
	r.Enforcement = cmp.Or(mode, r.Enforcement, byDefault)
	for _, step := range []func() error{
		r.checkBasics, r.checkFeatures, r.checkValues, r.checkChains, r.checkAuthority, r.checkCapabilities, r.checkAddresses, r.indexHosts, func() error { return r.readAccounts(read) }, r.indexGroups, r.checkPlaces, r.addServices,
	} {
		if err := step(); err != nil {
			return nil, err
		}
	}
	r.inside = r.listInside()
	return r, nil
}

// Path resolves a name in the file against the file's own folder.
func (r *Registry) Path(name string) string {
	if filepath.IsAbs(name) {
		return name
	}
	return filepath.Join(filepath.Dir(r.At.File), name)
}

// HasSwitch reports whether a switch is registered.
func (r *Registry) HasSwitch(name string) bool { return r.switches[name] }

// HostByLabel is the host with this name in lower case, or nil.
func (r *Registry) HostByLabel(label string) *Host { return r.byLabel[label] }

// HostByMAC is the host with this address, or nil.
func (r *Registry) HostByMAC(mac packet.MAC) *Host { return r.byMAC[mac] }

// HostByIP is the host with this fixed address, or nil.
func (r *Registry) HostByIP(ip netip.Addr) *Host { return r.byIP[ip] }

// Inside reports whether an address is this network's, rather than beyond the gateway.
func (r *Registry) Inside(ip netip.Addr) bool { return r.byIP[ip] != nil || r.inside.Contains(ip) }

// HasUser reports whether a name is, or with LDAP may be, a user's.
func (r *Registry) HasUser(name string) bool { return r.Accounts[name] != "" || r.Users.LDAP != nil }

// HasGroup reports whether the policy may name a group.
func (r *Registry) HasGroup(name string) bool {
	_, listed := r.Groups[name]
	return listed || name == All || r.Users.LDAP != nil && slices.Contains(r.Users.LDAP.Groups, name)
}

// HostGroups lists the groups that a host is in, directly or not.
func (r *Registry) HostGroups(name string) []string {
	if r.Hosts[name] == nil {
		return r.above(name)
	}
	return append([]string{All}, r.above(name, All)...)
}

// UserGroups lists the groups that a user is in, given those that the directory
// reported. A user never gains the groups of a host or group of the same name.
func (r *Registry) UserGroups(name string, directory []string) []string {
	if name == Unauthenticated {
		return r.above(name)
	}
	own := []string{All}
	for _, group := range directory {
		if r.Users.LDAP != nil && slices.Contains(r.Users.LDAP.Groups, group) {
			own = append(own, group)
		}
	}
	if r.Hosts[name] != nil || r.HasGroup(name) || name == Outside || name == Unregistered {
		return append(own, r.above(own...)...)
	}
	return append(own, r.above(append([]string{name}, own...)...)...)
}

// above lists the groups that hold any of the names, directly or not.
func (r *Registry) above(names ...string) (groups []string) {
	seen := map[string]bool{}
	for ; len(names) > 0; names = names[1:] {
		for _, group := range r.parents[names[0]] {
			if !seen[group] {
				seen[group], groups, names = true, append(groups, group), append(names, group)
			}
		}
	}
	return groups
}

// PointsAt lists the access points that a port is in. Each switch is one.
func (r *Registry) PointsAt(switchName string, number flow.Port, portName string) []string {
	points := []string{switchName}
	for name, places := range r.AccessPoints {
		if slices.ContainsFunc(places, func(p middlebox.Place) bool { return p.Is(switchName, number, portName) }) {
			points = append(points, name)
		}
	}
	slices.Sort(points[1:])
	return points
}

// Instances lists the middleboxes that a name stands for: those of a type, or one.
func (r *Registry) Instances(name string) (names []string) {
	for each, box := range r.Middleboxes {
		if box.Type == name || each == name {
			names = append(names, each)
		}
	}
	slices.Sort(names)
	return names
}
