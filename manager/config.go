package manager

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/yamlfile"
	"github.com/weirswitch/weir/manager/ports"
	"github.com/weirswitch/weir/switchcore/learning"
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
}

// PortConfig is one port's settings. As text it is NAME or NAME=NUMBER.
type PortConfig struct {
	At     yamlfile.At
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

// Check reports a setting that cannot work.
func (c *Config) Check() error {
	if c.Version != 0 && c.Version != 1 {
		return fmt.Errorf("the file has version %d, and this weir reads version 1; use a newer weir", c.Version)
	}
	if err := cmp.Or(
		oneOf("forwarding", c.Forwarding, "learning", "openflow", "fabric"),
		c.checkFabric(),
		c.checkOpenFlow(),
		c.checkJoin(),
		c.checkChains(),
		c.checkSTP(),
		c.checkOffload(),
		(&ports.Config{Backend: c.Backend, ZeroCopy: c.ZeroCopy}).Check(bool(c.KernelPath)),
	); err != nil {
		return err
	}
	names, numbers := map[string]bool{}, map[flow.Port]bool{}
	for _, p := range c.Ports {
		err := p.Check()
		switch {
		case p.Name == "":
			err = errors.New("a port needs the name of an interface")
		case names[p.Name]:
			err = fmt.Errorf("%s is named twice", p.Name)
		case p.Number != 0 && numbers[p.Number]:
			err = fmt.Errorf("two ports have the number %v", p.Number)
		}
		if names[p.Name], numbers[p.Number] = true, true; err != nil && p.At.File != "" {
			return p.At.Errorf("%w", err)
		} else if err != nil {
			return err
		}
	}
	return nil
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
