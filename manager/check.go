package manager

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/combine"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/yamlfile"
	"github.com/weirswitch/weir/manager/ports"
)

// Every key takes effect or is refused. Keys that do not work together are the business of
// package combine, and the functions here and beside each group of keys check values. What a
// release accepted, and is harmless, gets a warning in place of a refusal.

// Check reports a setting that cannot work.
func (c *Config) Check() error {
	if c.Version != 0 && c.Version != 1 {
		return fmt.Errorf("the file has version %d, and this weir reads version 1; use a newer weir", c.Version)
	}
	if err := oneOf("forwarding", c.Forwarding, "learning", "openflow", "fabric"); err != nil {
		return err
	}
	if _, err := combine.Check(c.features()); err != nil {
		return err
	}
	return cmp.Or(
		c.checkPorts(),
		c.checkNumbers(),
		c.checkMetrics(),
		c.checkFabric(),
		c.checkOpenFlow(),
		c.checkJoin(),
		c.checkChains(),
		c.checkRewriter(),
		c.checkSTP(),
		c.checkOffload(),
		(&ports.Config{Backend: c.Backend, ZeroCopy: c.ZeroCopy}).Check(bool(c.KernelPath)),
	)
}

// A positive is a key whose value must be above zero. Inside the program zero stands for
// the default.
type positive struct {
	key   string
	value int64
}

func (c *Config) positives() []positive {
	return []positive{
		{"flows", int64(c.Flows)}, {"flow-idle", int64(c.FlowIdle)}, {"ageing", int64(c.Ageing)}, {"address-limit", int64(c.AddressLimit)},
		{"miss-rate", int64(c.MissRate)}, {"relay-weight", int64(c.RelayWeight)}, {"location-cache", int64(c.LocationCache)},
	}
}

func (c *Config) checkNumbers() error {
	for _, p := range c.positives() {
		at, written := c.Given[p.key]
		if flag := written && at.File == ""; p.value < 0 || p.value == 0 && flag {
			return fmt.Errorf("%s must be above 0", p.key)
		}
	}
	config, err := c.datapath()
	return cmp.Or(err, config.Check())
}

// warnings names the checked settings that are not applied as they are written.
func (c *Config) warnings() (warnings []string) {
	for _, conflict := range combine.Conflicts(c.features()) {
		warnings = append(warnings, conflict.Error())
	}
	for _, warning := range c.Warnings() {
		warnings = append(warnings, warning.Error())
	}
	zeros := func(keys yamlfile.Given, list ...positive) {
		for _, p := range list {
			if at, written := keys[p.key]; written && p.value == 0 {
				warnings = append(warnings, fmt.Sprintf("%v: %s cannot be 0, so the default applies; remove the key", at, p.key))
			}
		}
	}
	zeros(c.Given, c.positives()...)
	for _, p := range c.Ports {
		zeros(p.Given, positive{"number", int64(p.Number)}, positive{"address-limit", int64(p.AddressLimit)}, positive{"cost", int64(p.Cost)})
	}
	if cpus, _ := c.CPUs.parse(); c.Workers > 0 && c.Workers < len(cpus) {
		warnings = append(warnings, fmt.Sprintf("cpus lists %d, and there are workers for only the first %d; leave out workers", len(cpus), c.Workers))
	}
	if c.FlowIdle > maxFlowIdle {
		warnings = append(warnings, fmt.Sprintf("flow-idle is at most %v, which applies", maxFlowIdle))
	}
	return warnings
}

func (c *Config) checkMetrics() error {
	if c.Metrics == "" {
		return nil
	}
	port := c.Metrics[strings.LastIndexByte(c.Metrics, ':')+1:]
	if _, err := net.LookupPort("tcp", port); err != nil {
		return fmt.Errorf("metrics is a port or HOST:PORT, not %q", c.Metrics)
	}
	return nil
}

func (c *Config) checkPorts() error {
	if len(c.Ports) > datapath.MaxPorts {
		return fmt.Errorf("a switch has at most %d ports", datapath.MaxPorts)
	}
	names, numbers := map[string]bool{}, map[flow.Port]bool{}
	for _, p := range c.Ports {
		err := p.check()
		if names[p.Name] {
			err = fmt.Errorf("%s is named twice", p.Name)
		} else if p.Number != 0 && numbers[p.Number] {
			err = fmt.Errorf("two ports have the number %v", p.Number)
		}
		if err != nil && p.At.File != "" {
			return p.At.Errorf("%w", err)
		} else if err != nil {
			return err
		}
		names[p.Name], numbers[p.Number] = true, true
	}
	return nil
}

func (p *PortConfig) check() error {
	switch {
	case p.Name == "":
		return errors.New("a port needs the name of an interface")
	case p.Optional && !possibleName(p.Name):
		return fmt.Errorf("%q would be awaited for ever, since no interface can have that name\n  one has at most %d bytes, and no space, slash or colon", p.Name, maxNameLen)
	case p.Number > flow.MaxPort:
		return fmt.Errorf("%s: port numbers go from 1 to %d", p.Name, uint32(flow.MaxPort))
	case !p.hasVLANs() && (given(p.Given, "vlan") || given(p.Given, "trunk")):
		return fmt.Errorf("%s names no VLAN, and would then carry every VLAN\n  name one from 1 up, or leave out vlan and trunk if that is meant", p.Name)
	case p.Group == 0 && given(p.Given, "group"):
		return errors.New("groups are numbered from 1")
	}
	return p.Check()
}

// maxNameLen is Linux's IFNAMSIZ, less the zero at the end.
const maxNameLen = 15

// possibleName follows dev_valid_name in Linux, and also takes BACKEND/TARGET.
func possibleName(name string) bool {
	backend, rest, prefixed := strings.Cut(name, "/")
	if !prefixed || !slices.Contains(ports.Backends(), backend) {
		rest = name
	}
	return len(name) <= maxNameLen && rest != "." && rest != ".." && !strings.ContainsAny(rest, "/: \t\n\v\f\r\x00")
}
