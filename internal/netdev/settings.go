package netdev

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/internal/netdev/driver"
)

// setting is one value of a device. Booleans are 0 and 1.
type setting struct {
	Kind  string `json:"kind"`
	Name  string `json:"name"`
	Value int    `json:"value"`
}

const (
	kindLink    = "link"
	kindFeature = "feature" // as ethtool names it
	kindSysctl  = "sysctl"  // FAMILY/KEY, for net.FAMILY.conf.DEVICE.KEY
)

// portSettings are applied in this order: the kernel falls silent before the
// device comes up. Sysctls are preferred to flags, because a device that leaves the
// namespace leaves them behind.
var portSettings = []setting{
	ignoreARP,
	{kindSysctl, "ipv6/disable_ipv6", 1},
	{kindSysctl, "ipv4/forwarding", 0},
	{kindSysctl, "ipv4/rp_filter", 1}, // without an address, this refuses IPv4 from any host
	{kindFeature, "rx-vlan-filter", 0},
	{kindFeature, "rx-vlan-stag-filter", 0},
	{kindFeature, "rx-lro", 0},
	{kindLink, "up", 1},
}

// xdpSettings are for XDP, which sees neither a stripped tag nor where frames were merged.
var xdpSettings = []setting{
	{kindFeature, "rx-vlan-hw-parse", 0},
	{kindFeature, "rx-vlan-stag-hw-parse", 0},
	{kindFeature, "rx-gro-hw", 0},
}

var (
	ignoreARP = setting{kindSysctl, "ipv4/arp_ignore", 8}
	noARP     = setting{kindLink, "arp", 0} // for when /proc/sys is read-only
)

// journalled is every setting that a journal may hold, of this release or an earlier one.
var journalled = slices.Concat(portSettings, xdpSettings, []setting{noARP, mtuSetting(0), {kindLink, "promisc", 1}})

func (s setting) same(other setting) bool { return s.Kind == other.Kind && s.Name == other.Name }

func (s setting) path(device string) string {
	family, key, _ := strings.Cut(s.Name, "/")
	return filepath.Join("/proc/sys/net", family, "conf", device, key)
}

func number(on bool) int {
	if on {
		return 1
	}
	return 0
}

// Offloads lists the active offloads that a port must do without: those that
// its lease turns off, and those that the driver keeps on.
func (d Device) Offloads(xdp bool) (changeable, fixed []string, err error) {
	states, err := driver.Features(d.Name)
	settings := portSettings
	if xdp {
		settings = slices.Concat(portSettings, xdpSettings)
	}
	for _, s := range settings {
		if state := states[s.Name]; state.Active && state.Changeable {
			changeable = append(changeable, s.Name)
		} else if state.Active {
			fixed = append(fixed, s.Name)
		}
	}
	return changeable, fixed, err
}

// read returns the setting's present value, if the device has one to change.
func (s setting) read(a *netlink.LinkAttrs, states map[string]driver.Feature) (int, bool) {
	switch s.Kind {
	case kindFeature:
		return number(states[s.Name].Active), states[s.Name].Changeable
	case kindSysctl:
		text, _ := os.ReadFile(s.path(a.Name)) // missing if the kernel lacks the family
		value, err := strconv.Atoi(strings.TrimSpace(string(text)))
		return value, err == nil
	}
	value, ok := map[string]int{
		"arp": number(a.RawFlags&unix.IFF_NOARP == 0), "promisc": number(a.RawFlags&unix.IFF_PROMISC != 0),
		"up": number(a.RawFlags&unix.IFF_UP != 0), "mtu": a.MTU,
	}[s.Name]
	return value, ok
}

// holds reports whether a sysctl has its value on a device.
func (s setting) holds(device string) bool {
	value, ok := s.read(&netlink.LinkAttrs{Name: device}, nil)
	return ok && value == s.Value
}

var linkSwitches = map[string][2]func(netlink.Link) error{
	"arp":     {netlink.LinkSetARPOff, netlink.LinkSetARPOn},
	"promisc": {netlink.SetPromiscOff, netlink.SetPromiscOn},
	"up":      {netlink.LinkSetDown, netlink.LinkSetUp},
}

func (s setting) write(link netlink.Link) (err error) {
	name := link.Attrs().Name
	switch {
	case s.Kind == kindSysctl:
		err = os.WriteFile(s.path(name), []byte(strconv.Itoa(s.Value)), 0)
	case s.Kind == kindFeature:
		err = driver.Change(name, map[string]bool{s.Name: s.Value != 0})
	case s.Name == "mtu":
		err = netlink.LinkSetMTU(link, s.Value)
	default:
		err = linkSwitches[s.Name][number(s.Value != 0)](link)
	}
	if err != nil {
		return fmt.Errorf("%s: setting %s to %d: %w", name, s.Name, s.Value, err)
	}
	return nil
}
