package registry

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/weirswitch/weir/internal/chain"
	"github.com/weirswitch/weir/internal/middlebox"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/yamlfile"
)

// Version is that of the file's format.
const Version = 1

// Limits on a network, all chosen.
const (
	MaxSwitches = 4096
	MaxHosts    = 1 << 18
)

// Mode is a way to enforce the policy.
type Mode string

// The modes.
const (
	Flows        Mode = "flows"
	Authority    Mode = "authority"
	Capabilities Mode = "capabilities"
	None         Mode = "none"
)

var modes = []Mode{Flows, Authority, Capabilities, None}

// UnmarshalText refuses an unknown mode.
func (m *Mode) UnmarshalText(text []byte) error {
	if *m = Mode(text); !slices.Contains(modes, *m) {
		return fmt.Errorf("enforcement is one of %v, not %q", modes, text)
	}
	return nil
}

// File is network.yaml as written.
type File struct {
	At                  yamlfile.At
	Given               yamlfile.Given
	Version             int                          `yaml:"version"`
	Policy              string                       `yaml:"policy"`
	Enforcement         Mode                         `yaml:"enforcement"`
	Audit               bool                         `yaml:"audit"`
	Authority           Authorities                  `yaml:"authority"`
	Capabilities        CapabilitySettings           `yaml:"capabilities"`
	Switches            []string                     `yaml:"switches"`
	CertificateLifetime time.Duration                `yaml:"certificate-lifetime"`
	Addresses           Addresses                    `yaml:"addresses"`
	Gateway             string                       `yaml:"gateway"` // a host
	Guests              bool                         `yaml:"guests"`  // unregistered hosts get addresses, and the policy decides
	Hosts               map[string]*Host             `yaml:"hosts"`
	Groups              map[string][]Member          `yaml:"groups"`
	AccessPoints        map[string][]middlebox.Place `yaml:"access-points"`
	Services            map[string][]Service         `yaml:"services"`
	Middleboxes         map[string]*middlebox.Box    `yaml:"middleboxes"`
	Chains              map[string]*chain.Chain      `yaml:"chains"`
	PauseForUpdates     bool                         `yaml:"pause-for-updates"`
	Users               Users                        `yaml:"users"`
	Portal              Portal                       `yaml:"portal"`
	DNS                 DNS                          `yaml:"dns"`
	Storage
	Limits  Limits  `yaml:"limits"`
	Journal Journal `yaml:"journal"`
}

func defaults() File {
	return File{
		CertificateLifetime: 90 * 24 * time.Hour,
		Authority:           Authorities{Capacity: 100_000, Replicas: 2},
		Capabilities:        CapabilitySettings{Lifetime: time.Minute, Rekey: time.Hour, Pause: 10 * time.Second, Strikes: 3, Penalty: 10 * time.Minute},
		Addresses:           Addresses{Lease: time.Hour},
		DNS:                 DNS{Domain: "weir.internal"},
		Portal:              Portal{Session: 12 * time.Hour},
		Journal:             Journal{Retention: 30 * 24 * time.Hour, Size: 1024},
		Limits: Limits{
			HostRequests: 2000, HostFlows: 20_000, PortRequests: 10_000, PortFlows: 100_000, PortHosts: 256, Broadcasts: 20,
			Block: 30 * time.Second, FlowIdle: 30 * time.Second,
		},
	}
}

// Addresses is the network's subnets.
type Addresses struct {
	At         yamlfile.At
	Subnet     netip.Prefix  `yaml:"subnet"`
	Subnet6    netip.Prefix  `yaml:"subnet6"`
	Pool       Range         `yaml:"pool"`       // by default all of the subnet that is not fixed
	Controller netip.Addr    `yaml:"controller"` // for DHCP, DNS and the portal; by default the subnet's last
	Lease      time.Duration `yaml:"lease"`
}

// Range is the IPv4 addresses from First to Last.
type Range struct{ First, Last netip.Addr }

// UnmarshalText reads FIRST-LAST.
func (r *Range) UnmarshalText(text []byte) error {
	first, last, _ := strings.Cut(strings.ReplaceAll(string(text), " ", ""), "-")
	r.First, _ = netip.ParseAddr(first)
	r.Last, _ = netip.ParseAddr(last)
	if !r.First.Is4() || !r.Last.Is4() || r.Last.Less(r.First) {
		return fmt.Errorf("%q is not a range such as 10.0.0.100-10.0.0.200", text)
	}
	return nil
}

func number(a netip.Addr) uint32 { return binary.BigEndian.Uint32(a.AsSlice()) }

func address(n uint32) netip.Addr {
	return netip.AddrFrom4([4]byte(binary.BigEndian.AppendUint32(nil, n)))
}

// Len is the number of addresses.
func (r Range) Len() int { return int(number(r.Last)-number(r.First)) + 1 }

// At counts round the range.
func (r Range) At(i int) netip.Addr { return address(number(r.First) + uint32(i%r.Len())) }

// Contains reports whether an address is in the range.
func (r Range) Contains(a netip.Addr) bool { return a.Is4() && !a.Less(r.First) && !r.Last.Less(a) }

// Host is a registered machine.
type Host struct {
	At   yamlfile.At
	Name string
	MACs []packet.MAC     `yaml:"mac"`
	IPs  []netip.Addr     `yaml:"ip"` // fixed; DHCP hands out the first IPv4 one
	Pin  *middlebox.Place `yaml:"at"` // the only port that it may use
}

// Member is a name in a group: a host, a user or another group.
type Member struct {
	At   yamlfile.At
	Name string
}

// UnmarshalText takes the name.
func (m *Member) UnmarshalText(text []byte) error {
	m.Name = string(text)
	return nil
}

// Users says where users and their passwords are.
type Users struct {
	File string `yaml:"file"`
	LDAP *LDAP  `yaml:"ldap"`
}

// LDAP is a directory of users.
type LDAP struct {
	At           yamlfile.At
	URL          string `yaml:"url"`
	CA           string `yaml:"ca"` // a file; by default the system's
	BindDN       string `yaml:"bind-dn"`
	PasswordFile string `yaml:"password-file"`
	Base         string `yaml:"base"`
	Attribute    string `yaml:"attribute"` // holds the user's name; by default uid
	GroupBase    string `yaml:"group-base"`
	// Groups are the directory's groups that the policy may name.
	Groups []string `yaml:"groups"`
}

// Portal is the page at which users log in.
type Portal struct {
	Cert    string        `yaml:"cert"`
	Key     string        `yaml:"key"`
	Session time.Duration `yaml:"session"`
}

// DNS is the controller's name service.
type DNS struct {
	Domain   string   `yaml:"domain"`
	Upstream []string `yaml:"upstream"` // for other names, asked from the controller's machine
	Who      []Member `yaml:"who"`      // hosts, users and groups that may ask the journal
}

// Limits protect the controller and the switches from hosts.
type Limits struct {
	At           yamlfile.At
	Given        yamlfile.Given
	HostRequests int           `yaml:"host-requests"` // each second
	HostFlows    int           `yaml:"host-flows"`
	PortRequests int           `yaml:"port-requests"`
	PortFlows    int           `yaml:"port-flows"`
	PortHosts    int           `yaml:"port-hosts"`
	Broadcasts   int           `yaml:"broadcasts"` // from a host each second
	Block        time.Duration `yaml:"block"`
	FlowIdle     time.Duration `yaml:"flow-idle"`
}

// Journal bounds the record of bindings and verdicts.
type Journal struct {
	Retention time.Duration `yaml:"retention"`
	Size      int           `yaml:"size-mb"` // of the verdicts, whose oldest go early beyond it
}
