package stack

import (
	"cmp"
	"crypto/tls"
	"errors"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/internal/combine"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/flow"
)

// How a joined switch follows its network. Its mode is a function of its settings and of
// the verdict, which is the last thing that a controller said about it.

// Link is the channel to one controller, as a member.Link is.
type Link interface {
	Replica() control.Replica
	TLS() tls.ConnectionState
	Done() <-chan struct{}
	// Send may wait, so it is never called under a lock.
	Send(control.Message) error
}

var errNoChainsYet = errors.New("the controller has not sent its chains yet")

// join builds the modes that a controller may ask for, and takes up the stored verdict.
func (s *Stack) join() (err error) {
	if !s.settings.Uses.Has(combine.Fabric) { // which has a mesh of its own, and enforces no policy
		s.authority, s.capabilities = newAuthority(s), newCapabilities(s)
	}
	if s.verdict, err = s.loadVerdict(); err != nil {
		return err
	}
	if err := s.chains.expectConfigs(); err != nil {
		return err
	}
	if s.choose() != mode(s.rules) { // those that keep-rules has restored are another mode's
		s.update(s.rules.leave)
	}
	s.logVerdict()
	return nil
}

// choose is the mode that should be in force.
func (s *Stack) choose() mode {
	uses := s.settings.Uses
	if uses.Has(combine.Join) {
		if err := s.verdict.refusal(uses); err != nil {
			return closed{why: err, drop: flow.DropNoRule}
		}
		network, _ := s.verdict.features()
		uses |= network
	}
	switch {
	case uses.Has(combine.Chains) && !s.chains.received:
		return closed{why: errNoChainsYet, drop: flow.DropNoPlan}
	case uses.Has(combine.Authority):
		return s.authority
	case uses.Has(combine.Capabilities):
		return s.capabilities
	case uses.Has(combine.Learning), uses.Has(combine.Fabric), uses.Has(combine.Chains):
		return s.chains
	}
	return s.rules
}

// Accept takes a controller's word on the network's mode. After an error the switch forwards
// nothing, and must not count as joined.
func (s *Stack) Accept(l Link, a control.Accept) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	assumed := flowsMode // the strictest, of a controller that names none
	if a.Chains {
		assumed = noEnforcement
	}
	if err := s.follow(verdict{Enforcement: cmp.Or(a.Enforcement, assumed), Chains: a.Chains}); err != nil {
		return err
	}
	s.links[l.Replica()] = l
	return nil
}

// Expel closes the switch until a controller accepts it again.
func (s *Stack) Expel(reason string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	_ = s.follow(verdict{Expelled: cmp.Or(reason, "no reason was given")}) // whose error says just that
}

// Deliver takes a control message from a controller that has accepted the switch. An error
// is to end that channel.
func (s *Stack) Deliver(from Link, m control.Message) error { return s.messages.Deliver(from, m) }

// follow stores a verdict and acts on it, in that order, so that no restart goes back to a
// mode that frames have left behind. It returns why the switch may not forward.
func (s *Stack) follow(v verdict) error {
	old := s.verdict
	var unsaved error
	if v != old {
		unsaved = s.saveVerdict(v)
	}
	if unsaved != nil {
		s.log.Error("cannot store the network's mode, so the switch forwards nothing", zap.Error(unsaved))
		v = verdict{}
	}
	s.verdict = v
	if v != old {
		s.logVerdict()
	}
	// Two enforcements may share a mode, but not its rules.
	if next := s.choose(); next != s.mode || v.Enforcement != old.Enforcement {
		s.suspend(next)
		s.update(s.rules.clear) // of what a controller may have sent while they were set aside
		s.resume(next)
	}
	if !v.Chains {
		s.chains.discard()
	}
	return cmp.Or(unsaved, v.refusal(s.settings.Uses))
}

func (s *Stack) logVerdict() {
	switch err := s.verdict.refusal(s.settings.Uses); {
	case errors.Is(err, errNotAccepted):
		s.log.Info("the switch forwards nothing until a controller accepts it")
	case err != nil:
		s.log.Error("the switch forwards nothing", zap.Error(err))
	default:
		s.log.Info("following the network's mode", zap.String("enforcement", s.verdict.Enforcement), zap.Bool("chains", s.verdict.Chains))
	}
	for _, warning := range s.verdict.warnings(s.settings.Uses) {
		s.log.Warn(warning.Error())
	}
}
