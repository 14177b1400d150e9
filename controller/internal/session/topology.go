package session

import (
	"slices"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/flow"
)

const maxNeighbors = 4096

// End is a port of a switch.
type End struct {
	Switch *Switch
	Port   flow.Port
}

func (e End) String() string { return e.Switch.Name + ":" + e.Port.String() }

// Link joins two switches, each of which reports the other.
type Link struct{ A, B End }

// Reversed is the link as its other end sees it.
func (l Link) Reversed() Link { return Link{l.B, l.A} }

func (f *Set) report(s *Switch, r control.Report) {
	s.Report = r
	if !s.Connected() {
		return
	}
	f.relink(s)
	for _, o := range f.observers {
		if o.Report != nil {
			o.Report(s)
		}
	}
}

// relink works out a switch's links again, and announces the differences.
func (f *Set) relink(s *Switch) {
	var links []Link
	for _, n := range s.Report.Neighbors {
		peer := f.byName[n.Name]
		if peer == nil || peer == s || peer.Peer.ID != n.ID || !s.Connected() || !peer.Connected() || !s.Up(n.Port) || !peer.Up(n.PeerPort) {
			continue
		}
		l := Link{End{s, n.Port}, End{peer, n.PeerPort}}
		if slices.Contains(peer.Report.Neighbors, control.Neighbor{Port: n.PeerPort, ID: s.Peer.ID, Name: s.Name, PeerPort: n.Port}) && !slices.Contains(links, l) {
			links = append(links, l)
		}
	}
	old := s.Links
	s.Links = links
	for _, l := range old {
		if far := l.B.Switch; !slices.Contains(links, l) {
			far.Links = slices.DeleteFunc(far.Links, func(other Link) bool { return other == l.Reversed() })
			f.announce(l, false)
		}
	}
	for _, l := range links {
		if far := l.B.Switch; !slices.Contains(old, l) {
			far.Links = append(far.Links, l.Reversed())
			f.announce(l, true)
		}
	}
}

func (f *Set) announce(l Link, up bool) {
	f.log.Info("link", zap.Stringer("a", l.A), zap.Stringer("b", l.B), zap.Bool("up", up))
	for _, o := range f.observers {
		if o.Link != nil {
			o.Link(l, up)
		}
	}
}
