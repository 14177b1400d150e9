package registry

import (
	"cmp"
	"fmt"
	"iter"
	"maps"
	"math"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/weirswitch/weir/internal/middlebox"
	"github.com/weirswitch/weir/internal/textfile"
	"github.com/weirswitch/weir/internal/yamlfile"
)

// A name is a DNS label, so that it is safe wherever it is shown.
var validName = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_-]{0,62}$`)

func checkName(at yamlfile.At, kind, name string) error {
	if slices.Contains([]string{Outside, Unregistered, Unauthenticated, All, PortalName}, strings.ToLower(name)) {
		return at.Errorf("%q is a name of Weir's own; call the %s something else", name, kind)
	}
	if !validName.MatchString(name) {
		return at.Errorf("the name of a %s has up to 63 letters, digits, - and _, unlike %q", kind, name)
	}
	return nil
}

// sorted makes the first error the same on every run.
func sorted[V any](m map[string]V) iter.Seq2[string, V] {
	return func(yield func(string, V) bool) {
		for _, name := range slices.Sorted(maps.Keys(m)) {
			if !yield(name, m[name]) {
				return
			}
		}
	}
}

func (r *Registry) checkBasics() error {
	l := &r.Limits
	switch {
	case r.Version > Version:
		return r.At.Errorf("version %d needs a newer Weir; this one reads version %d", r.Version, Version)
	case r.Version != Version:
		return r.At.Errorf("start the file with the line: version: %d", Version)
	case len(r.Switches) > MaxSwitches || len(r.Hosts) > MaxHosts:
		return r.At.Errorf("a network has at most %d switches and %d hosts", MaxSwitches, MaxHosts)
	case r.CertificateLifetime < time.Second:
		return r.Given["certificate-lifetime"].Errorf("certificate-lifetime is at least 1s")
	case r.Portal.Session < time.Second:
		return r.Given["portal"].Errorf("a session lasts at least 1s")
	case r.Journal.Retention < time.Second:
		return r.Given["journal"].Errorf("retention is at least 1s")
	case min(l.HostRequests, l.HostFlows, l.PortRequests, l.PortFlows, l.PortHosts, l.Broadcasts) < 1:
		return l.At.Errorf("each limit is at least 1")
	case min(l.Block, l.FlowIdle) < time.Second || max(l.Block, l.FlowIdle) > 18*time.Hour:
		return l.At.Errorf("block and flow-idle go from 1s to 18h")
	}
	r.DNS.Domain = strings.ToLower(strings.Trim(r.DNS.Domain, "."))
	for label := range strings.SplitSeq(r.DNS.Domain, ".") {
		if !validName.MatchString(label) {
			return r.At.Errorf("%q is not a DNS domain", r.DNS.Domain)
		}
	}
	for _, name := range r.Switches {
		if r.switches[name] {
			return r.At.Errorf("the switch %s is listed twice", name)
		}
		if err := checkName(r.At, "switch", name); err != nil {
			return err
		}
		r.switches[name] = true
	}
	return nil
}

func (r *Registry) checkAddresses() error {
	a := &r.Addresses
	if !a.Subnet.IsValid() {
		return nil
	}
	if !a.Subnet.Addr().Is4() || a.Subnet.Bits() < 8 || a.Subnet.Bits() > 29 {
		return r.needSubnet()
	}
	if a.Subnet6.IsValid() && (!a.Subnet6.Addr().Is6() || a.Subnet6.Bits() != 64) {
		return a.At.Errorf("subnet6 is an IPv6 prefix of 64 bits, such as fd00::/64")
	}
	a.Subnet, a.Subnet6 = a.Subnet.Masked(), a.Subnet6.Masked()
	usable := Range{a.Subnet.Addr().Next(), r.Broadcast().Prev()}
	a.Controller, a.Pool = cmp.Or(a.Controller, usable.Last), cmp.Or(a.Pool, usable)
	if !usable.Contains(a.Controller) || !usable.Contains(a.Pool.First) || !usable.Contains(a.Pool.Last) {
		return a.At.Errorf("the pool and the controller must lie between %v and %v", usable.First, usable.Last)
	}
	if a.Lease < 10*time.Second {
		return a.At.Errorf("a lease lasts at least 10s")
	}
	return nil
}

// Broadcast is the subnet's broadcast address.
func (r *Registry) Broadcast() netip.Addr {
	return address(number(r.Addresses.Subnet.Addr()) | math.MaxUint32>>r.Addresses.Subnet.Bits())
}

func (r *Registry) indexHosts() error {
	for name, h := range sorted(r.Hosts) {
		if err := checkName(h.At, "host", name); err != nil {
			return err
		}
		if other := r.byLabel[strings.ToLower(name)]; other != nil {
			return h.At.Errorf("DNS cannot tell %s from %s", name, other.Name)
		}
		if h.Name, r.byLabel[strings.ToLower(name)] = name, h; len(h.MACs) == 0 {
			return h.At.Errorf("%s needs its address, as in: %s: {mac: 02:00:00:00:00:01}", name, name)
		}
		for _, mac := range h.MACs {
			if other := r.byMAC[mac]; other != nil {
				return h.At.Errorf("%v is also the address of %s", mac, other.Name)
			}
			if r.byMAC[mac] = h; !mac.IsStation() {
				return h.At.Errorf("%v is not an address that a host can have", mac)
			}
		}
		for _, ip := range h.IPs {
			a := &r.Addresses
			switch other := r.byIP[ip]; {
			case other != nil:
				return h.At.Errorf("%v is also the address of %s", ip, other.Name)
			case ip == a.Controller:
				return h.At.Errorf("%v is the controller's; give that another under addresses", ip)
			case !ip.IsValid() || ip.Is4In6() || ip.Zone() != "" || ip.IsMulticast() || ip.IsUnspecified(),
				ip.Is4() && a.Subnet.IsValid() && (!a.Subnet.Contains(ip) || ip == r.Broadcast() || ip == a.Subnet.Addr()):
				return h.At.Errorf("%v is not a host's address in %v", ip, a.Subnet)
			}
			r.byIP[ip] = h
		}
	}
	switch h := r.Hosts[r.Gateway]; {
	case r.Gateway == "":
	case h == nil:
		return r.Given["gateway"].Errorf("the gateway must be a host, and %q is not%s", r.Gateway, textfile.Suggest(r.Gateway, maps.Keys(r.Hosts)))
	case !slices.ContainsFunc(h.IPs, netip.Addr.Is4):
		return r.Given["gateway"].Errorf("the gateway must be a host with a fixed IPv4 address; give %s an ip", r.Gateway)
	}
	return nil
}

// readAccounts reads lines of NAME:HASH.
func (r *Registry) readAccounts(read Reader) error {
	r.Accounts = map[string]string{}
	if r.Users.File == "" {
		return nil
	}
	at := yamlfile.At{File: r.Path(r.Users.File)}
	text, err := read(at.File)
	if err != nil {
		return fmt.Errorf("%w\n  make it with: weir passwd -f %s USER", err, at.File)
	}
	for line := range strings.Lines(text) {
		at.Line++
		name, hash, _ := strings.Cut(strings.TrimSpace(line), ":")
		switch {
		case name == "" || name[0] == '#':
			continue
		case !strings.HasPrefix(hash, "$argon2id$"):
			return at.Errorf("expected USER:$argon2id$...; set a password with: weir passwd")
		case r.Accounts[name] != "" || r.Hosts[name] != nil || r.HasGroup(name) || name == Unauthenticated:
			return at.Errorf("the name %q is already taken", name)
		}
		r.Accounts[name] = hash
	}
	return nil
}

func (r *Registry) checkMember(m Member) error {
	if r.Hosts[m.Name] != nil || r.HasGroup(m.Name) || r.HasUser(m.Name) || m.Name == Outside || m.Name == Unregistered || m.Name == Unauthenticated {
		return nil
	}
	return m.At.Errorf("no host, user or group is called %q%s", m.Name,
		cmp.Or(textfile.Suggest(m.Name, maps.Keys(r.Hosts)), textfile.Suggest(m.Name, maps.Keys(r.Groups)), textfile.Suggest(m.Name, maps.Keys(r.Accounts))))
}

func (r *Registry) indexGroups() error {
	for name, members := range sorted(r.Groups) {
		if err := checkName(r.At, "group", name); err != nil {
			return err
		}
		if h := r.Hosts[name]; h != nil {
			return h.At.Errorf("%s is the name of a host and of a group", name)
		}
		for _, m := range members {
			if err := r.checkMember(m); err != nil {
				return err
			}
			r.parents[m.Name] = append(r.parents[m.Name], name)
		}
	}
	for _, m := range r.DNS.Who {
		if err := r.checkMember(m); err != nil {
			return err
		}
	}
	return nil
}

func (r *Registry) checkPlaces() (err error) {
	check := func(at yamlfile.At, places ...middlebox.Place) {
		for _, p := range places {
			if !r.switches[p.Switch] && err == nil {
				err = at.Errorf("%q is not SWITCH:PORT on a listed switch%s", p, textfile.Suggest(p.Switch, maps.Keys(r.switches)))
			}
			if n, notNumber := strconv.Atoi(p.Port); notNumber == nil && (n < 1 || strconv.Itoa(n) != p.Port) {
				r.warn(at, fmt.Sprintf("%v matches only an interface of that name, since ports are numbered 1, 2, 3 and so on", p))
			}
		}
	}
	for _, h := range sorted(r.Hosts) {
		if h.Pin != nil {
			check(h.At, *h.Pin)
		}
	}
	for name, places := range sorted(r.AccessPoints) {
		err = cmp.Or(err, checkName(r.At, "access point", name))
		check(r.Given["access-points"], places...)
	}
	for name, box := range sorted(r.Middleboxes) {
		box.Type = cmp.Or(box.Type, name)
		err = cmp.Or(err, checkName(box.At, "middlebox", name), checkName(box.At, "type", box.Type))
		if check(box.At, box.Legs...); err == nil && len(box.Legs) != 1 && len(box.Legs) != 2 {
			err = box.At.Errorf("%s needs its one or two ports, as in: at: [s1:3, s1:4]", name)
		}
	}
	return err
}

func (r *Registry) addServices() error {
	if r.Services == nil {
		r.Services = map[string][]Service{}
	}
	for name, list := range builtIn {
		if _, redefined := r.Services[name]; redefined {
			continue
		}
		for text := range strings.FieldsSeq(list) {
			var s Service
			if err := s.UnmarshalText([]byte(text)); err != nil {
				return err
			}
			r.Services[name] = append(r.Services[name], s)
		}
	}
	return nil
}
