package registry

import (
	"cmp"
	"math"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/weirswitch/weir/internal/middlebox"
)

// Checks of values that are well formed, and yet could not work.

// CheckForPolicy reports what a mode with a policy lacks in the file, or could not work with.
func (r *Registry) CheckForPolicy() error {
	switch {
	case r.Policy == "":
		return r.At.Errorf("enforcement %s needs a policy; add the line: policy: FILE", r.Enforcement)
	case !r.Addresses.Subnet.IsValid():
		return r.needSubnet()
	}
	return r.checkWaypointPorts()
}

func (r *Registry) needSubnet() error {
	return cmp.Or(r.Addresses.At, r.At).Errorf("give an IPv4 subnet from /8 to /29, as in: addresses: {subnet: 10.0.0.0/24}")
}

// checkWaypointPorts gives each port one user, since a waypoint is known by its port alone.
func (r *Registry) checkWaypointPorts() error {
	owners := map[middlebox.Place]string{}
	for name, box := range sorted(r.Middleboxes) {
		for i, leg := range box.Legs {
			// One port written twice is a box with one leg.
			if other := owners[leg]; other != "" && (i == 0 || other != name) {
				return box.At.Errorf("%s and %s share the port %v, so a frame from one would count as having passed the other; give each its own", other, name, leg)
			}
			owners[leg] = name
		}
	}
	for name, h := range sorted(r.Hosts) {
		if h.Pin != nil && owners[*h.Pin] != "" {
			return h.At.Errorf("%v is a port of the middlebox %s, so %s could never be there", h.Pin, owners[*h.Pin], name)
		}
	}
	return nil
}

func (r *Registry) checkValues() error {
	const longestLease = (math.MaxUint32 - 1) * time.Second // that DHCP can say
	switch a := &r.Addresses; {
	case a.Lease > longestLease:
		return a.At.Errorf("a lease lasts at most %d days", longestLease/(24*time.Hour))
	case a.Subnet6.IsValid() && (!a.Subnet6.Addr().IsGlobalUnicast() || a.Subnet6.Addr().Is4In6()):
		return a.At.Errorf("hosts cannot choose addresses in %v; give subnet6 a global or unique local prefix, such as fd00::/64", a.Subnet6)
	case r.Journal.Size < 1:
		return r.Given["journal"].Errorf("size-mb is at least 1")
	}
	for _, server := range r.DNS.Upstream {
		if !isServer(server) {
			return r.Given["dns"].Errorf("an upstream is HOST or HOST:PORT, such as 192.0.2.53, not %q", server)
		}
	}
	if r.Portal.Key != "" && r.Portal.Cert == "" {
		r.warn(r.Given["portal"], "the portal's key has no effect without its cert")
	}
	if r.StoreKey != "" && r.StoreCert == "" {
		r.warn(r.Given["store-key"], "store-key has no effect without store-cert")
	}
	for _, name := range []string{"store-ca", "store-cert", "stale-after"} {
		if at, given := r.Given[name]; given && r.Store == "" {
			r.warn(at, name+" has no effect without store, or --store")
		}
	}
	return r.checkStorage()
}

func isServer(text string) bool {
	host, port, err := net.SplitHostPort(text)
	if err != nil {
		host, port = text, "53"
	}
	n, badPort := strconv.ParseUint(port, 10, 16)
	_, notIP := netip.ParseAddr(host)
	return badPort == nil && n != 0 && (notIP == nil || host != "" && !strings.ContainsAny(host, ":/[] "))
}
