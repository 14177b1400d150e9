package chain

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/weirswitch/weir/internal/middlebox"
)

// Bounds of a health check's interval, both chosen. Probes go out on ticks of the first.
const (
	minInterval = 100 * time.Millisecond
	maxInterval = time.Minute
)

// Warnings lists the settings that have no effect, or that stop traffic which they seem
// to allow. None lets a frame skip a box, and the first release accepted them all, so
// Check does too. Call it on a configuration that has passed Check.
func (c Config) Warnings() (warnings []error) {
	for _, name := range names(c.Boxes) {
		b := c.Boxes[name]
		for _, text := range slices.Concat(healthWarnings(b), c.roleWarnings(name)) {
			warnings = append(warnings, b.At.Errorf("middlebox %q %s", name, text))
		}
	}
	for _, name := range names(c.Chains) {
		ch := c.Chains[name]
		for _, text := range c.chainWarnings(ch) {
			warnings = append(warnings, ch.At.Errorf("chain %q %s", name, text))
		}
	}
	return warnings
}

type findings []string

func (f *findings) add(found bool, format string, args ...any) {
	if found {
		*f = append(*f, fmt.Sprintf(format, args...))
	}
}

func healthWarnings(b *middlebox.Box) (f findings) {
	const dead = "so the box will count as dead"
	h, check := b.Health, b.Health.Check
	if check == "" {
		check = middlebox.Carrier
	}
	ignored := func(set bool, key string) {
		f.add(set, "has a health.%s, which the %s check does not use; remove it, or change the check", key, check)
	}
	ignored(h.Path != "" && check != middlebox.HTTP, "path")
	ignored(h.Port != 0 && check != middlebox.HTTP && check != middlebox.TCP, "port")
	if check == middlebox.Carrier {
		ignored(h.Address.IsValid(), "address and source")
		ignored(h.Interval != 0, "interval")
		return f
	}
	f.add(h.Interval != 0 && h.Interval < minInterval, "has a health.interval of %v, but probes go out every %v at most; remove it", h.Interval, minInterval)
	f.add(h.Interval > minInterval && h.Interval%minInterval != 0, "has a health.interval of %v, which is rounded down to %v", h.Interval, h.Interval.Truncate(minInterval))
	f.add(h.Interval > maxInterval, "has a health.interval of %v, and is sent frames for five of those after it dies; use at most %v", h.Interval, maxInterval)
	f.add(check == middlebox.HTTP && h.Path != "" && (h.Path[0] != '/' || strings.ContainsFunc(h.Path, func(r rune) bool { return r <= ' ' || r > '~' })),
		"has a health.path that a server will refuse, %s; start it with / and write a space as %%20", dead)
	f.add(h.Address.IsValid() && (h.Address == h.Source || !isHost(h.Address) || !isHost(h.Source)),
		"needs two different unicast addresses as its health.address and source; no probe can be answered, %s", dead)
	f.add(check == middlebox.Through && !b.Transparent(),
		"has a mac of its own, and unless it also bridges no probe comes through, %s; use an icmp, tcp or http check", dead)
	return f
}

func isHost(a netip.Addr) bool {
	return (a.IsGlobalUnicast() || a.IsLinkLocalUnicast()) && !a.Is4In6() && a.Zone() == ""
}

// roleWarnings looks at standby and drain. What concerns a whole type is reported for
// its first instance.
func (c Config) roleWarnings(name string) (f findings) {
	b := c.Boxes[name]
	kind := TypeOf(name, b)
	f.add(b.Standby && b.Drain, "has both standby and drain, so it never takes over; keep one")
	instances := slices.DeleteFunc(names(c.Boxes), func(other string) bool { return TypeOf(other, c.Boxes[other]) != kind })
	if instances[0] != name {
		return f
	}
	serving := slices.DeleteFunc(instances, func(other string) bool { return c.Boxes[other].Drain })
	f.add(len(serving) == 0, "is draining, as is every instance of type %q, so new flows through that type are dropped", kind)
	f.add(len(serving) > 0 && !slices.ContainsFunc(serving, func(other string) bool { return !c.Boxes[other].Standby }),
		"is of type %q, whose instances are all on standby or draining, so the standbys take the flows; remove standby from one", kind)
	return f
}

func (c Config) chainWarnings(ch *Chain) (f findings) {
	for _, side := range []struct {
		key, otherKey string
		own, other    []Prefix
	}{{"src", "dst", ch.Src, ch.Dst}, {"dst", "src", ch.Dst, ch.Src}} {
		for _, p := range side.own {
			f.add(!p.usableWith(side.other), "steers nothing for %s %v, since %s has no address of that IP version; add one, or remove it", side.key, p, side.otherKey)
			f.add(p.Addr().IsMulticast(), "names %s %v, but multicast is not steered; remove it", side.key, p)
		}
	}
	for _, l := range slices.Concat(ch.From, ch.To) {
		for _, name := range names(c.Boxes) {
			b := c.Boxes[name]
			f.add(b.Transparent() && HopOf(b) != middlebox.ByRewriter && slices.Contains(b.Legs, l.Place),
				"names the port %v, which is a leg of %q, where nothing starts; for what leaves that box write after: %s", l.Place, name, TypeOf(name, b))
		}
	}
	return f
}
