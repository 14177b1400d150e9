// Package chains is the mode without a policy. It hands out the chains of PLayer (Joseph
// et al., SIGCOMM 2008), which the switches then apply to the traffic that they forward.
package chains

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/enforce"
	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/controller/internal/store"
	"github.com/weirswitch/weir/internal/chain"
	"github.com/weirswitch/weir/internal/control"
)

// Times, all chosen.
const (
	tickPeriod = 50 * time.Millisecond
	// The ticks for which a switch may be away before its boxes count as dead:
	// after it has left, and after the controller has started.
	awayTicks, startTicks = 20, 200
)

const rollouts store.Table[json.RawMessage] = "chains"

const rolloutKey = "rollout"

// Kind is the mode. Loading the registry has read and checked the chains.
var Kind = enforce.Kind{Load: func(*enforce.Network, registry.Reader) error { return nil }, Check: check, Start: start, Retire: retire}

// check also reads a policy that the file names, for the day when it is enforced.
func check(r *registry.Registry, read registry.Reader) (policy.Report, error) {
	if r.Policy != "" || r.Chains == nil {
		return policy.Check(r, read)
	}
	return policy.Report{Files: []string{r.At.File}, Rules: len(r.Chains), Errors: []policy.Problem{}, Warnings: []policy.Problem{}}, nil
}

// retire deletes the rollout. The switches will drop their plans, so a later one must not build on them.
func retire(env *enforce.Env) error {
	enforce.Show(env, api.ShowChains, new(mode).status)
	return env.Store.Update(func(tx *store.Tx) error { rollouts.Delete(tx, rolloutKey); return nil })
}

type mode struct {
	*enforce.Env
	network *enforce.Network
	rollout chain.Rollout // without an Active until a file has had chains
	reports map[string]control.ChainReport
	grace   map[string]int // ticks left to each switch that is away
	faults  map[string]string
	stored  string // tells states apart, to store only changes
	written json.RawMessage
	lost    bool // the store holds something else
}

func start(env *enforce.Env, n *enforce.Network) (enforce.Mode, error) {
	m := &mode{Env: env, reports: map[string]control.ChainReport{}, grace: map[string]int{}}
	for _, name := range n.Switches {
		m.grace[name] = startTicks
	}
	if err := m.restore(); err != nil {
		return nil, err
	}
	var err error
	env.Sessions.Do(func() { err = m.Apply(n) })
	if err != nil {
		return nil, err
	}
	if m.rollout.Active == nil {
		env.Log.Info("there is no policy and there are no chains, so switches forward nothing; to let them learn, write chains: {} or pass them --forwarding learning")
	}
	env.Sessions.Do(func() {
		env.Sessions.Observe(session.Observer{Joined: m.joined, Left: m.left, Expelled: m.expelled})
		control.Handle(env.Sessions.Messages, control.ChainReports, m.reported)
	})
	enforce.Show(env, api.ShowChains, m.status)
	env.Every(tickPeriod, m.tick)
	// A store that is restored from a snapshot must be given the present rollout again.
	return m, rollouts.Follow(env.Store, func(_ string, data *json.RawMessage) {
		env.Sessions.Do(func() { m.lost = data == nil || !bytes.Equal(*data, m.written) })
	})
}

// restore goes on from the stored rollout.
func (m *mode) restore() error {
	err := m.Store.Update(func(tx *store.Tx) error {
		data := rollouts.Get(tx, rolloutKey)
		if data == nil {
			return nil
		}
		if err := json.Unmarshal(*data, &m.rollout); err != nil || m.rollout.Format != chain.Format {
			return errors.Join(errors.New("the stored chains are damaged, or from another version of Weir"), err)
		}
		return nil
	})
	if err != nil {
		return err
	}
	for _, box := range m.rollout.Dead { // until their switches say otherwise
		if b := m.rollout.Active.Boxes[box]; b != nil {
			r := control.ChainReport{Faults: map[string]string{box: "it was dead when the controller stopped"}}
			maps.Copy(r.Faults, m.reports[b.Legs[0].Switch].Faults)
			m.reports[b.Legs[0].Switch] = r
		}
	}
	return nil
}

func (m *mode) joined(s *session.Switch) {
	if m.rollout.Active != nil {
		m.rollout.Join(s.Name)
	}
}

func (m *mode) left(s *session.Switch) {
	m.rollout.Leave(s.Name)
	m.grace[s.Name] = awayTicks
}

// expelled stops waiting for a switch, since its neighbors take no frame from it any more.
func (m *mode) expelled(s *session.Switch) { m.rollout.Forget(s.Name) }

func (m *mode) reported(s *session.Switch, r control.ChainReport) error {
	if len(r.Faults) > 2*chain.MaxBoxes {
		return errors.New("too many middleboxes")
	}
	m.reports[s.Name] = r
	m.rollout.Ack(s.Name, r.Serial)
	return nil
}

func (m *mode) Try(n *enforce.Network) (err error) {
	if r := &m.rollout; r.Active != nil && len(r.Switches) > 0 {
		_, err = chain.Steps(r.Target, n.ChainConfig(), r.Dead)
	}
	return err
}

func (m *mode) Apply(n *enforce.Network) error {
	first := m.rollout.Active == nil
	if !first || n.Chains != nil {
		if err := m.rollout.Configure(n.ChainConfig()); err != nil {
			return err
		}
	}
	m.network = n
	for _, name := range n.Switches {
		// One that has been connected may be forwarding, so the first chains wait for it too.
		if s := m.Sessions.Switch(name); first && s.Ports != nil {
			m.joined(s)
			if !s.Connected() {
				m.rollout.Leave(name)
			}
		}
	}
	return nil
}

// Progress gives up at once on an update that some switch holds up, since every switch must prepare each step.
func (m *mode) Progress() (busy bool, err error) {
	waiting := m.rollout.Waiting()
	var absent []string
	for _, name := range waiting {
		switch connected, refusal := m.Sessions.Switch(name).Connected(), m.reports[name].Refusal; {
		case connected && refusal != "":
			err = fmt.Errorf("%s refuses the chains: %s", name, refusal)
		case !connected && m.network.HasSwitch(name):
			absent = append(absent, name)
		}
	}
	if len(absent) > 0 {
		return false, fmt.Errorf("the chains wait for switches that are not connected: %s\n  they take effect when those return; for one that is gone for good: weir revoke NAME", strings.Join(absent, ", "))
	}
	return m.rollout.Updating() || len(waiting) > 0, err
}

func (m *mode) Accept(a *control.Accept) { a.Chains = m.rollout.Active != nil }

func (*mode) Count(*api.Status) {}

// tick stores each state before any switch hears of it.
func (m *mode) tick() {
	var (
		ch    = &m.rollout
		sends []chain.Send
		state string
		data  json.RawMessage
		err   error
	)
	m.Sessions.Do(func() {
		if ch.Active == nil {
			return
		}
		for name := range ch.Switches {
			if !m.network.HasSwitch(name) {
				ch.Forget(name)
			}
		}
		m.judgeBoxes()
		sends = ch.Tick(m.Clock.Elapsed())
		state = fmt.Sprint(ch.Serial, slices.Sorted(maps.Keys(ch.Switches)))
		if state != m.stored || m.lost {
			data, err = json.Marshal(ch)
			m.written, m.lost = data, false
		}
	})
	if data != nil {
		err = m.Store.Update(func(tx *store.Tx) error { rollouts.Put(tx, rolloutKey, &data); return nil })
	}
	if err != nil {
		m.Log.Error("cannot store the chains, so they do not change", zap.Error(err))
		m.Sessions.Do(func() { m.lost = true })
		return
	}
	m.Sessions.Do(func() {
		m.stored = state
		for _, send := range sends {
			m.Sessions.Switch(send.To).Send(control.ChainConfigs.Of(send.Order))
		}
	})
}

// judgeBoxes believes only a box's own switches. One that is away may still
// forward, so its boxes are given up only where others can take over.
func (m *mode) judgeBoxes() {
	ch := &m.rollout
	for name, left := range m.grace {
		m.grace[name] = max(left-1, 0)
	}
	faults, away, served := map[string]string{}, map[string]string{}, map[string]bool{}
	for name, b := range ch.Active.Boxes {
		for _, leg := range b.Legs {
			if fault := m.reports[leg.Switch].Faults[name]; fault != "" {
				faults[name] = fault
			} else if !m.Sessions.Switch(leg.Switch).Connected() && m.grace[leg.Switch] == 0 {
				away[name] = leg.Switch + " is not connected"
			}
		}
		if faults[name] == "" && away[name] == "" && !b.Drain {
			served[chain.TypeOf(name, b)] = true
		}
	}
	for name, b := range ch.Active.Boxes {
		if away[name] != "" && served[chain.TypeOf(name, b)] {
			faults[name] = away[name]
		}
		ch.SetDead(name, faults[name] != "")
	}
	m.faults = faults
}
