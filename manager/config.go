package manager

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/chain"
	"github.com/weirswitch/weir/internal/combine"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/yamlfile"
	"github.com/weirswitch/weir/manager/internal/stack"
	"github.com/weirswitch/weir/manager/ports"
	"github.com/weirswitch/weir/switchcore/fabric"
	"github.com/weirswitch/weir/switchcore/learning"
	"github.com/weirswitch/weir/switchcore/rstp"
)

// Config is a switch's settings. Each key is also a flag of `weir switch`,
// except version and those that take a structure.
type Config struct {
	Version      int            `yaml:"version"` // of the file; 0 stands for 1
	Ports        []PortConfig   `yaml:"ports"`
	Forwarding   string         `yaml:"forwarding"`
	StateDir     string         `yaml:"state-dir"`
	Backend      string         `yaml:"backend"`
	KernelPath   OnOff          `yaml:"kernel-path"`
	ZeroCopy     ports.ZeroCopy `yaml:"zero-copy"`
	CPUs         CPUList        `yaml:"cpus"`
	Workers      int            `yaml:"workers"`
	BusyPoll     bool           `yaml:"busy-poll"`
	Flows        int            `yaml:"flows"`
	FlowIdle     time.Duration  `yaml:"flow-idle"`
	Metrics      string         `yaml:"metrics"`
	Ageing       time.Duration  `yaml:"ageing"`
	AddressLimit int            `yaml:"address-limit"`
	OpenFlowConfig
	JoinConfig
	ChainConfig
	STPConfig
	FabricConfig
	OffloadConfig
	// Given has the keys that were written, in a file or, without a place, as flags.
	Given yamlfile.Given
}

// PortConfig is one port's settings. As text it is NAME or NAME=NUMBER.
type PortConfig struct {
	At     yamlfile.At
	Given  yamlfile.Given
	Name   string    `yaml:"name"`
	Number flow.Port `yaml:"number"`
	// Optional lets the switch start while the interface is absent, and await it.
	Optional bool `yaml:"optional"`
	// ToSwitch marks a link to another Weir switch that has the same chains.
	ToSwitch bool `yaml:"to-switch"`
	learning.Port
	FabricPort
}

// UnmarshalText reads NAME or NAME=NUMBER.
func (p *PortConfig) UnmarshalText(text []byte) error {
	name, number, fixed := strings.Cut(string(text), "=")
	n, err := strconv.ParseUint(number, 10, 32)
	if fixed && (err != nil || n < 1 || n > uint64(flow.MaxPort)) {
		return fmt.Errorf("%s: port numbers go from 1 to %d", text, uint32(flow.MaxPort))
	}
	p.Name, p.Number = name, flow.Port(n)
	return nil
}

// forwarding is the way of deciding, with the default applied.
func (c *Config) forwarding() string {
	if len(c.Controllers)+len(c.Listen) > 0 || c.Join != "" {
		return cmp.Or(c.Forwarding, "openflow")
	}
	return cmp.Or(c.Forwarding, "learning")
}

var forwardings = map[string]combine.Feature{"learning": combine.Learning, "fabric": combine.Fabric, "openflow": combine.OpenFlow}

// features is what the settings use, for the table of combinations. A key that has its
// default value counts as unused.
func (c *Config) features() (uses combine.Set) {
	changed := func(value, standard int) bool { return value != 0 && value != standard }
	uses.Add(forwardings[c.forwarding()], c.Join == "" || c.Forwarding != "")
	uses.Add(combine.Join, c.Join != "")
	uses.Add(combine.Uplink, len(c.Uplinks) > 0)
	uses.Add(combine.STP, c.STP)
	uses.Add(combine.STPSettings, c.STPPriority != rstp.DefaultPriority && (c.STPPriority != 0 || given(c.Given, "stp-priority")))
	uses.Add(combine.Ageing, c.Ageing != 0 && c.Ageing != learning.DefaultAgeing || changed(c.AddressLimit, learning.DefaultAddressLimit))
	uses.Add(combine.Groups, len(c.AllowGroups) > 0)
	uses.Add(combine.FabricSettings, changed(c.RelayWeight, 1) || changed(c.LocationCache, fabric.DefaultCache))
	uses.Add(combine.OwnChains, len(c.Chains)+len(c.Boxes) > 0)
	uses.Add(combine.OwnPause, c.Pause)
	uses.Add(combine.Name, c.Name != "")
	uses.Add(combine.Rewriter, len(c.Rewriter) > 0)
	uses.Add(combine.Controllers, len(c.Controllers) > 0)
	uses.Add(combine.Listen, len(c.Listen) > 0)
	uses.Add(combine.Standalone, c.FailMode == "standalone")
	uses.Add(combine.KeepRules, c.KeepRules)
	uses.Add(combine.DatapathID, c.DatapathID != "")
	uses.Add(combine.MissRate, changed(c.MissRate, DefaultMissRate))
	uses.Add(combine.SSLTargets, c.usesSSL())
	uses.Add(combine.TLSFiles, c.TLSKey+c.TLSCert+c.TLSCA != "")
	uses.Add(combine.Offload, c.Offload != "")
	uses.Add(combine.OffloadLoose, c.OffloadLoose)
	for _, p := range c.Ports {
		uses.Add(combine.VLANs, p.hasVLANs())
		uses.Add(combine.STPSettings, p.PortConfig != rstp.PortConfig{})
		uses.Add(combine.Ageing, p.AddressLimit != 0)
		uses.Add(combine.Groups, p.FabricPort != FabricPort{})
		uses.Add(combine.ToSwitch, p.ToSwitch)
	}
	return uses
}

func (p *PortConfig) hasVLANs() bool { return p.VLAN != 0 || len(p.Trunk) > 0 }

func given(keys yamlfile.Given, key string) bool {
	_, written := keys[key]
	return written
}

// port returns a port's settings, which are the defaults if the file does not list it.
func (c *Config) port(name string) (p PortConfig, listed bool) {
	i := slices.IndexFunc(c.Ports, func(p PortConfig) bool { return p.Name == name })
	if i < 0 {
		return PortConfig{Name: name}, false
	}
	return c.Ports[i], true
}

func (c *Config) lists(name string) bool {
	_, listed := c.port(name)
	return listed
}

// maxFlowIdle is within the 49 days that the flow table's clock can count.
const maxFlowIdle = 30 * 24 * time.Hour

func (c *Config) datapath() (datapath.Config, error) {
	cpus, err := c.CPUs.parse()
	return datapath.Config{
		Workers: c.Workers, CPUs: cpus, Flows: c.Flows, Idle: min(c.FlowIdle, maxFlowIdle), KernelPath: bool(c.KernelPath), BusyPoll: c.BusyPoll,
	}, err
}

// settings is what the cores need to know, on a switch that has these ports.
func (c *Config) settings(list []ports.Status) stack.Settings {
	s := stack.Settings{
		Uses: c.features(), Name: c.Name, Ports: map[flow.Port]stack.Port{}, Ageing: c.Ageing, AddressLimit: c.AddressLimit, STPPriority: uint16(c.STPPriority),
		RelayWeight: uint8(c.RelayWeight), LocationCache: c.LocationCache, AllowGroups: c.AllowGroups, Chains: c.Config,
	}
	for _, status := range list {
		p, _ := c.port(status.Name)
		s.Ports[status.Number] = stack.Port{
			Name: p.Name, ToSwitch: p.ToSwitch, Learning: p.Port, Fabric: fabric.Port{Group: p.Group, DHCPServer: p.DHCPServer, AddressLimit: p.AddressLimit},
		}
	}
	for _, l := range c.Rewriter {
		s.Rewriter = append(s.Rewriter, stack.RewriterLeg{Box: l.At, Network: l.Network, Address: chain.Address(l.Box, l.Leg-1)})
	}
	return s
}

func oneOf(key, value string, choices ...string) error {
	if value == "" || slices.Contains(choices, value) {
		return nil
	}
	return fmt.Errorf("%s is one of %s, not %q", key, strings.Join(choices, ", "), value)
}

// OnOff is a switch that takes a word, on the command line too.
type OnOff bool

// UnmarshalText reads on or off.
func (o *OnOff) UnmarshalText(text []byte) error {
	on, err := yamlfile.ParseBool(string(text))
	*o = OnOff(on)
	return err
}

// MarshalText writes on or off.
func (o OnOff) MarshalText() ([]byte, error) {
	if o {
		return []byte("on"), nil
	}
	return []byte("off"), nil
}

// CPUList is a set of CPUs, written as in 1,4-7.
type CPUList string

// UnmarshalText checks the list.
func (l *CPUList) UnmarshalText(text []byte) error {
	*l = CPUList(text)
	_, err := l.parse()
	return err
}

// MarshalText gives the list as it was written.
func (l CPUList) MarshalText() ([]byte, error) { return []byte(l), nil }

func (l CPUList) parse() (cpus []int, err error) {
	for part := range strings.FieldsFuncSeq(string(l), func(r rune) bool { return r == ',' || r == ' ' }) {
		first, last, _ := strings.Cut(part, "-")
		from, err1 := strconv.ParseUint(first, 10, 10)
		to, err2 := strconv.ParseUint(cmp.Or(last, first), 10, 10)
		if err1 != nil || err2 != nil || to < from {
			return nil, fmt.Errorf("%q is not a list of CPUs such as 1,4-7", string(l))
		}
		for cpu := from; cpu <= to; cpu++ {
			cpus = append(cpus, int(cpu))
		}
	}
	return cpus, nil
}
