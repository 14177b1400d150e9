package manager

import (
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/weirswitch/weir/internal/chain"
	"github.com/weirswitch/weir/internal/rpc"
	"github.com/weirswitch/weir/internal/textfile"
	"github.com/weirswitch/weir/policycore"
)

// showChains is the admin socket's call for chains.
const showChains rpc.Route[rpc.None, Chains] = "chains"

// Chains is the chains in force on a switch.
type Chains struct {
	policycore.Status
	Updating bool              `json:"updating"`
	Faults   map[string]string `json:"faults"` // why this switch holds boxes of its own to be dead
}

// ChainConfig is the settings for chains in a switch's own file.
type ChainConfig struct {
	chain.Config
	// Name is this switch's in places such as s1:eth2, where several share their chains.
	Name     string        `yaml:"name"`
	Rewriter []RewriterLeg `yaml:"rewriter"`
}

// RewriterLeg joins a leg of a box with hop: rewriter to a legacy switch.
type RewriterLeg struct {
	Box     string `yaml:"box"`
	Leg     int    `yaml:"leg"`     // 1 or 2
	At      string `yaml:"at"`      // the port to the box
	Network string `yaml:"network"` // the port to the legacy switch
}

func (c *Config) checkChains() error {
	if err := c.Config.Check(); err != nil {
		return err
	}
	for at, p := range c.Places() {
		if p.Switch != "" && c.Name == "" {
			return at.Errorf("%v names a switch; leave that out, or give this one a name: key", p)
		}
		if p.Switch != "" && p.Switch != c.Name {
			continue
		}
		if err := c.checkPortName(p.Port); err != nil {
			return at.Errorf("%w", err)
		}
	}
	return nil
}

func (c *Config) checkRewriter() error {
	for _, l := range c.Rewriter {
		if l.Box == "" || l.Leg < 1 || l.Leg > 2 || l.At == l.Network {
			return errors.New("write each leg of a rewriter as in {box: fw1, leg: 1, at: eth1, network: eth2}")
		}
		for _, port := range []string{l.At, l.Network} {
			if err := c.checkPortName(port); err != nil {
				return fmt.Errorf("rewriter: %w", err)
			}
		}
	}
	return nil
}

// checkPortName lets any number pass, since `weir port add` may bring that port later.
func (c *Config) checkPortName(name string) error {
	if _, err := strconv.ParseUint(name, 10, 32); err == nil || c.lists(name) {
		return nil
	}
	var names []string
	for _, p := range c.Ports {
		names = append(names, p.Name)
	}
	return fmt.Errorf("this switch has no port %q%s", name, textfile.Suggest(name, slices.Values(names)))
}

func (s *Switch) chains(rpc.None) (all Chains, _ error) {
	all.Status, all.Updating, all.Faults = s.stack.Chains()
	return all, nil
}
