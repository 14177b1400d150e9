package stack

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/weirswitch/weir/internal/combine"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/statedir"
)

const (
	verdictFile    = "accepted.json"
	verdictVersion = 1

	// The modes' names in an Accept, beside those in package control.
	flowsMode     = "flows"
	noEnforcement = "none"
)

var enforcements = map[string]combine.Feature{
	flowsMode: combine.Flows, control.AuthorityMode: combine.Authority, control.CapabilitiesMode: combine.Capabilities, noEnforcement: combine.NoEnforcement,
}

var errNotAccepted = errors.New("no controller has accepted this switch yet")

// verdict is the last thing that a controller said about the switch. It is zero before the
// first. It holds the network's mode even if that does not suit the switch, whose settings
// may be different after a restart.
type verdict struct {
	Enforcement string `json:"enforcement,omitempty"`
	Chains      bool   `json:"chains,omitempty"`
	Expelled    string `json:"expelled,omitempty"` // the controller's reason
}

// storedVerdict names the switch, since a new join file may be for another network.
type storedVerdict struct {
	Version int        `json:"version"`
	Switch  packet.MAC `json:"switch"`
	verdict
}

// features is the network's, or an error if the switch has no place in one.
func (v verdict) features() (combine.Set, error) {
	enforcement, known := enforcements[v.Enforcement]
	switch {
	case v.Expelled != "":
		return 0, fmt.Errorf("the controller has expelled this switch: %s\n  to bring it back, list it in network.yaml and run: weir enroll NAME", v.Expelled)
	case v.Enforcement == "":
		return 0, errNotAccepted
	case !known:
		return 0, fmt.Errorf("the network has enforcement: %s, which this switch does not know; use a newer weir", v.Enforcement)
	}
	network := combine.Of(enforcement)
	network.Add(combine.Chains, v.Chains)
	return network, nil
}

// refusal says why a switch with these features may not forward, or is nil.
func (v verdict) refusal(uses combine.Set) error {
	network, err := v.features()
	if err == nil {
		_, err = combine.Check(uses | network)
	}
	return err
}

// warnings leaves out those that the switch's settings deserve in any network.
func (v verdict) warnings(uses combine.Set) []combine.Conflict {
	network, _ := v.features()
	all, _ := combine.Check(uses | network)
	return slices.DeleteFunc(all, func(c combine.Conflict) bool { return !network.Has(c.With) })
}

func (s *Stack) path(file string) string { return filepath.Join(s.config.StateDir, file) }

// saveVerdict leaves no older verdict behind if it fails, since that might open the switch.
func (s *Stack) saveVerdict(v verdict) error {
	id, _ := s.config.Neighbors.Self()
	data, err := json.Marshal(storedVerdict{verdictVersion, id, v})
	if err == nil {
		err = statedir.WriteFile(s.path(verdictFile), data)
	}
	if err != nil {
		_ = os.Remove(s.path(verdictFile)) // which works on a full disk
	}
	return err
}

func (s *Stack) loadVerdict() (verdict, error) {
	data, err := os.ReadFile(s.path(verdictFile))
	if errors.Is(err, os.ErrNotExist) {
		v := s.inferVerdict()
		return v, s.saveVerdict(v)
	} else if err != nil {
		return verdict{}, err
	}
	var stored storedVerdict
	if json.Unmarshal(data, &stored) != nil || stored.Version != verdictVersion {
		return verdict{}, fmt.Errorf("%s is damaged, or from a newer Weir\n  remove it: the controller sends what it held", s.path(verdictFile))
	}
	if id, _ := s.config.Neighbors.Self(); stored.Switch != id {
		return verdict{}, nil
	}
	return stored.verdict, nil
}

// inferVerdict reads the state folder of a release that stored no verdict. Chains and rules
// came only from a controller that had accepted the switch.
func (s *Stack) inferVerdict() verdict {
	if _, err := os.Stat(s.path(chainsFile)); err == nil {
		return verdict{Enforcement: noEnforcement, Chains: true}
	}
	if s.rules.restored {
		return verdict{Enforcement: flowsMode}
	}
	return verdict{}
}
