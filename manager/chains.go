package manager

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/chain"
	"github.com/weirswitch/weir/internal/textfile"
	"github.com/weirswitch/weir/policycore"
)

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
	own := len(c.Chains)+len(c.Boxes) > 0
	switch toSwitch := slices.ContainsFunc(c.Ports, func(p PortConfig) bool { return p.ToSwitch }); {
	case c.Join != "" && (own || toSwitch || c.Name != "" || len(c.Rewriter) > 0):
		return errors.New("a joined switch gets its name, chains and middleboxes from the controller, and finds other switches itself\n  write the chains in network.yaml")
	case c.forwarding() == "openflow" && (own || len(c.Rewriter) > 0):
		return errors.New("chains need --forwarding learning or fabric, since an OpenFlow controller could send frames around them")
	case own && len(c.Rewriter) > 0:
		return errors.New("a rewriter has no chains or middleboxes of its own")
	case slices.ContainsFunc(c.Rewriter, func(l RewriterLeg) bool { return l.Box == "" || l.Leg < 1 || l.Leg > 2 }):
		return errors.New("write each leg of a rewriter as in {box: fw1, leg: 1, at: eth1, network: eth2}")
	}
	if err := c.Config.Check(); err != nil {
		return err
	}
	var names []string
	for _, p := range c.Ports {
		names = append(names, p.Name)
	}
	for at, p := range c.Places() {
		_, notNumber := strconv.ParseUint(p.Port, 10, 32)
		if p.Switch != "" && c.Name == "" {
			return at.Errorf("%v names a switch; leave that out, or give this one a name: key", p)
		} else if (p.Switch == "" || p.Switch == c.Name) && notNumber != nil && !slices.Contains(names, p.Port) {
			return at.Errorf("this switch has no port %q%s", p.Port, textfile.Suggest(p.Port, slices.Values(names)))
		}
	}
	return nil
}

func (s *Switch) startRewriter() error {
	var legs []policycore.RewriterLeg
	for _, l := range s.config.Rewriter {
		box, err1 := s.port(l.At)
		network, err2 := s.port(l.Network)
		if err := cmp.Or(err1, err2); err != nil {
			return fmt.Errorf("rewriter: %w", err)
		}
		legs = append(legs, policycore.RewriterLeg{Network: network.Number, Box: box.Number, Address: chain.Address(l.Box, l.Leg-1)})
	}
	var core datapath.Core
	s.datapath.Update(func() { core = policycore.NewRewriter(s.datapath.Cache(), legs...) })
	s.datapath.SetCore(core)
	return nil
}
