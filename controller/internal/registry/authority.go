package registry

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/weirswitch/weir/internal/guard"
	"github.com/weirswitch/weir/internal/textfile"
	"github.com/weirswitch/weir/internal/yamlfile"
)

// Limits on authority switches, all chosen.
const (
	maxReplicas = 16
	minCapacity = 4
	maxCapacity = 1 << 18
)

// Authorities says which switches hold the rules under enforcement: authority.
type Authorities struct {
	At       yamlfile.At
	Switches []Member `yaml:"switches"` // by default any
	Capacity int      `yaml:"capacity"` // rules on one switch
	Replicas int      `yaml:"replicas"` // of each partition, as far as there is room
}

func (r *Registry) checkAuthority() error {
	a := &r.Authority
	if a.Capacity < minCapacity || a.Capacity > maxCapacity || a.Replicas < 1 || a.Replicas > maxReplicas {
		return a.At.Errorf("capacity goes from %d to %d, and replicas from 1 to %d", minCapacity, maxCapacity, maxReplicas)
	}
	for _, s := range a.Switches {
		if !r.switches[s.Name] {
			return s.At.Errorf("%q is not a listed switch%s", s.Name, textfile.Suggest(s.Name, maps.Keys(r.switches)))
		}
	}
	return nil
}

// MayBeAuthority reports whether a switch may hold authority rules.
func (r *Registry) MayBeAuthority(name string) bool {
	listed := r.Authority.Switches
	return r.switches[name] && (len(listed) == 0 || slices.ContainsFunc(listed, func(m Member) bool { return m.Name == name }))
}

// InsidePrefixes lists what Inside accepts, but for link-local addresses.
func (r *Registry) InsidePrefixes() guard.Inside { return r.inside }

func (r *Registry) listInside() guard.Inside {
	list := guard.Inside{r.Addresses.Subnet}
	if r.Addresses.Subnet6.IsValid() {
		list = append(list, r.Addresses.Subnet6)
	}
	for _, ip := range slices.SortedFunc(maps.Keys(r.byIP), netip.Addr.Compare) {
		if !r.Addresses.Subnet.Contains(ip) && !r.Addresses.Subnet6.Contains(ip) {
			list = append(list, netip.PrefixFrom(ip, ip.BitLen()))
		}
	}
	return list
}
