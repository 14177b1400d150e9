package stack

import (
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"time"

	"github.com/weirswitch/weir/internal/chain"
	"github.com/weirswitch/weir/internal/combine"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/middlebox"
	"github.com/weirswitch/weir/switchcore/fabric"
	"github.com/weirswitch/weir/switchcore/learning"
)

// Settings is what the cores need of a switch's checked settings. Zero values take the
// cores' defaults.
type Settings struct {
	Uses combine.Set
	Name string
	// Ports must have every port that is not shut. One that it lacks is in every VLAN.
	Ports         map[flow.Port]Port
	Ageing        time.Duration
	AddressLimit  int
	STPPriority   uint16
	RelayWeight   uint8
	LocationCache int
	AllowGroups   [][]fabric.Group
	Chains        chain.Config
	Rewriter      []RewriterLeg
}

// Port is one port's settings.
type Port struct {
	Name     string
	ToSwitch bool
	Learning learning.Port
	Fabric   fabric.Port
}

func (s *Settings) findsNeighbors() bool {
	return s.Uses.Has(combine.Join) || s.Uses.Has(combine.Fabric)
}

// find returns the port that has a name or a number, or 0.
func (s *Settings) find(nameOrNumber string) (found flow.Port) {
	for n, p := range s.Ports {
		if p.Name == nameOrNumber {
			return n
		} else if n.String() == nameOrNumber {
			found = n
		}
	}
	return found
}

// Check says why Configure would refuse the settings, or returns nil.
func (s *Stack) Check(next Settings) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, err := s.check(&next)
	return err
}

// Warnings lists the settings that have no effect in the network's present mode.
func (s *Stack) Warnings() []combine.Conflict {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.verdict.warnings(s.settings.Uses)
}

func (s *Stack) check(next *Settings) (chainsChange bool, err error) {
	network, _ := s.verdict.features() // a switch that knows no mode is closed anyway
	if _, err := combine.Check(next.Uses | network); err != nil {
		return false, err
	}
	for n, p := range s.settings.Ports {
		if _, stays := next.Ports[n]; !stays && s.namesByNumber(n, next.Chains, next.Rewriter) {
			return false, fmt.Errorf("the file names port %v by its number, which goes with %s\n  write the name of the port that is meant", n, p.Name)
		}
	}
	return s.chains.wouldChange(next.Chains)
}

// NamesByNumber reports whether what is in force gives a role to whichever port has this
// number, such as being the leg of a middlebox.
func (s *Stack) NamesByNumber(n flow.Port) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	var chains chain.Config
	s.dp.Update(func() {
		if plan := s.chains.core.Order().Active; plan != nil {
			chains = chain.Config{Chains: plan.Chains, Boxes: plan.Boxes}
		}
	})
	return s.namesByNumber(n, chains, s.settings.Rewriter)
}

func (s *Stack) namesByNumber(n flow.Port, chains chain.Config, legs []RewriterLeg) bool {
	number := strconv.Itoa(int(n))
	for _, p := range chains.Places() {
		if p == (middlebox.Place{Port: number}) || p == (middlebox.Place{Switch: s.chains.switchName, Port: number}) {
			return true
		}
	}
	return slices.ContainsFunc(legs, func(l RewriterLeg) bool { return l.Box == number || l.Network == number })
}

// SetPorts changes the ports' settings alone. A new port's must come before its first frame.
func (s *Stack) SetPorts(ports map[flow.Port]Port) {
	s.mu.Lock()
	defer s.mu.Unlock()
	next := s.settings
	next.Ports = ports
	s.commit(next)
}

// WhileReloading is the reason for which a reload shuts ports.
const WhileReloading = "a reload is changing it"

// Configure returns once the settings are in force, and after an error from Check changes
// nothing. The caller must have shut the ports that come or go, and may open them afterwards.
// Only the ports, Ageing, AddressLimit, LocationCache, AllowGroups and Chains may differ.
//
// New chains take several steps, and all else takes one. Meanwhile a frame must not profit
// from the old chains together with the new VLANs or groups. So the ports whose settings
// change stay shut until the chains are in force, and groups mix only if both files let them.
func (s *Stack) Configure(next Settings) error {
	s.mu.Lock()
	old := s.settings
	chainsChange, err := s.check(&next)
	s.mu.Unlock()
	if err != nil {
		return err
	}
	interim := next
	if chainsChange {
		interim.AllowGroups = allowedByBoth(old.AllowGroups, next.AllowGroups)
		for n, p := range old.Ports {
			if changed, stays := next.Ports[n]; stays && !reflect.DeepEqual(p, changed) {
				s.config.Ports.Shut(p.Name, WhileReloading)
				defer s.config.Ports.Reopen(p.Name, WhileReloading)
			}
		}
	}
	s.dp.Barrier() // for the frames that came before their port was shut
	if err := s.begin(interim); err != nil {
		return err
	}
	if err := s.chains.awaitOwn(); err != nil {
		return err
	}
	s.mu.Lock()
	s.commit(next)
	s.mu.Unlock()
	s.fitMTUs()
	return nil
}

// begin checks again, since a controller may have announced another mode meanwhile.
func (s *Stack) begin(next Settings) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, err := s.check(&next); err != nil {
		return err
	}
	if err := s.chains.planOwn(next.Chains); err != nil {
		return err
	}
	s.commit(next)
	if mode := s.choose(); mode != s.mode { // the settings have ceased to conflict with the network's
		s.change(mode)
	}
	return nil
}

// commit gives the cores their settings in one step.
func (s *Stack) commit(next Settings) {
	s.update(func() {
		for n := range s.settings.Ports {
			if _, stays := next.Ports[n]; !stays {
				s.chains.forgetPort(n)
			}
		}
		s.settings = next
		s.forwarding.configure(&next)
		s.chains.describePorts()
	})
	s.dp.Barrier()
}

func allowedByBoth(a, b [][]fabric.Group) (both [][]fabric.Group) {
	for _, x := range a {
		for _, y := range b {
			both = append(both, slices.DeleteFunc(slices.Clone(x), func(g fabric.Group) bool { return !slices.Contains(y, g) }))
		}
	}
	return both
}
