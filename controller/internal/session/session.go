// Package session holds the controller's connections to switches, and the topology
// that they report.
//
// The sessions' lock is the controller's one lock. Observers and message readers run
// under it, and so are plain single-threaded code. What they send is queued, and
// never waits for a switch.
package session

import (
	"errors"
	"iter"
	"slices"
	"sync"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/identity"
	"github.com/weirswitch/weir/internal/openflow"
)

// Observer hears what switches say. Any function may be nil.
type Observer struct {
	// Joined comes when a switch is connected and its ports are known.
	Joined, Left func(*Switch)
	// Expelled comes after Left, or at any time for a switch that is absent. The switch
	// is no longer trusted, and nothing may pass through it.
	Expelled func(*Switch)
	Port     func(s *Switch, n flow.Port, up bool)
	Link     func(l Link, up bool)
	Report   func(*Switch)
	// PacketIn must keep neither its argument nor the frame.
	PacketIn func(*Switch, *openflow.PacketIn)
	Removed  func(*Switch, *openflow.FlowRemoved)
}

// Set is the switches of a network. Use it only under its lock, except Serve.
type Set struct {
	sync.Mutex
	Messages control.Mux[*Switch]
	// Gate, if set, is asked before each write to a switch. An error ends the
	// connection, and what was decided for it is never sent.
	Gate func() error
	// Errors counts the messages that switches refused.
	Errors uint64

	log       *zap.Logger
	observers []Observer
	byName    map[string]*Switch
	all       []*Switch
}

// New makes an empty set.
func New(log *zap.Logger) *Set {
	f := &Set{Messages: control.Mux[*Switch]{}, log: log, byName: map[string]*Switch{}}
	control.Handle(f.Messages, control.Reports, func(s *Switch, r control.Report) error {
		if len(r.Neighbors) > maxNeighbors {
			return errors.New("too many neighbors")
		}
		f.report(s, r)
		return nil
	})
	return f
}

// Do runs work under the lock.
func (f *Set) Do(work func()) {
	f.Lock()
	defer f.Unlock()
	work()
}

// Observe adds an observer.
func (f *Set) Observe(o Observer) { f.observers = append(f.observers, o) }

// Switch returns the switch of a name, and makes a place for it if there is none.
// The result stays the same for the life of the set.
func (f *Set) Switch(name string) *Switch {
	s := f.byName[name]
	if s == nil {
		s = &Switch{Name: name, Index: len(f.all), sessions: f}
		f.byName[name], f.all = s, append(f.all, s)
	}
	return s
}

// At is the switch with this Index.
func (f *Set) At(index int) *Switch { return f.all[index] }

// Connected yields the switches that have joined and not left.
func (f *Set) Connected() iter.Seq[*Switch] { return f.each((*Switch).Connected) }

// Lines is Connected with the switches that are still joining.
func (f *Set) Lines() iter.Seq[*Switch] {
	return f.each(func(s *Switch) bool { return s.conn != nil })
}

func (f *Set) each(chosen func(*Switch) bool) iter.Seq[*Switch] {
	return func(yield func(*Switch) bool) {
		for _, s := range f.all {
			if chosen(s) && !yield(s) {
				return
			}
		}
	}
}

// Switch is a switch, connected or not.
type Switch struct {
	Name  string
	Index int // counts from 0
	// These are as of its last connection.
	Peer   identity.Peer
	Ports  map[flow.Port]openflow.PortDesc
	Report control.Report
	Links  []Link // with this switch as A
	// MatchesOpens says that its rules can tell a packet that opens a connection from the rest.
	MatchesOpens bool
	// Problem is why its last session ended before it had joined, until one succeeds.
	Problem string

	sessions *Set
	conn     *Conn
	load     load
	behind   bool // it left without answering a Confirm
}

// Expel ends the session of a switch that no longer belongs to the network.
func (s *Switch) Expel(reason string) {
	s.Drop(control.Expelled + reason)
	s.Ports, s.behind = nil, false
	for _, o := range s.sessions.observers {
		if o.Expelled != nil {
			o.Expelled(s)
		}
	}
}

// Connected reports whether the switch has joined and not left.
func (s *Switch) Connected() bool { return s.conn != nil && s.conn.joined }

// Up reports whether a port has carrier.
func (s *Switch) Up(n flow.Port) bool {
	p, ok := s.Ports[n]
	return ok && p.State&openflow.LinkDown == 0
}

// FacesSwitch reports whether the switch hears another on a port.
func (s *Switch) FacesSwitch(n flow.Port) bool {
	return slices.ContainsFunc(s.Report.Neighbors, func(other control.Neighbor) bool { return other.Port == n })
}

func (f *Set) setPort(s *Switch, m *openflow.PortStatus) {
	was := s.Up(m.Number)
	if s.Ports[m.Number] = m.PortDesc; m.Reason == openflow.PortDeleted {
		delete(s.Ports, m.Number)
	}
	if up := s.Up(m.Number); up != was && s.Connected() {
		f.relink(s)
		for _, o := range f.observers {
			if o.Port != nil {
				o.Port(s, m.Number, up)
			}
		}
	}
}

// Barrier calls done once every switch has carried out all that was sent before,
// or has left.
func (f *Set) Barrier(done func()) {
	pending := 1
	answered := func(bool) {
		if pending--; pending == 0 {
			done()
		}
	}
	for s := range f.Connected() {
		pending++
		s.Barrier(answered)
	}
	answered(true)
}

// Confirm asks the switches to confirm all that was sent before. The result holds those
// that have not yet. One that leaves instead stays in it, and is in every later result
// until it has joined again or is expelled, since it may still follow its old rules.
func (f *Set) Confirm() (unconfirmed map[*Switch]bool) {
	unconfirmed = map[*Switch]bool{}
	for s := range f.each(func(s *Switch) bool { return s.Connected() || s.behind }) {
		unconfirmed[s] = true
		if !s.Connected() {
			continue
		}
		s.Barrier(func(ok bool) {
			if ok {
				delete(unconfirmed, s)
			} else {
				s.behind = true
			}
		})
	}
	return unconfirmed
}
