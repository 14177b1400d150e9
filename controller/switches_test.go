package controller

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/identity"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/rpc"
)

// caller is a switch that has passed the handshake. It answers nothing unless told to.
type caller struct {
	*session.Conn
	refused error
	closed  string // with this reason
}

func (r *consoleRig) enrolled(name string) identity.Peer {
	_, err := r.enroll(api.Enrolment{Name: name})
	r.must(err)
	member, _ := r.office.Member(name)
	return identity.Peer{Name: name, ID: member.ID, Issued: r.started, Expires: member.Expires}
}

func (r *consoleRig) dial(p identity.Peer) *caller {
	c := new(caller)
	r.sessions.Do(func() {
		if c.Conn, c.refused = r.sessions.Open(session.Line{Peer: p, Close: func(reason string) { c.closed = reason }}, r.admit); c.refused != nil {
			c.End(c.refused)
		}
	})
	return c
}

// join has a switch list its ports, of which it has none.
func (r *consoleRig) join(p identity.Peer) *caller {
	c := r.dial(p)
	r.must(c.refused)
	r.sessions.Do(func() {
		openflow.NewParts(openflow.KindPorts, 1, func(part openflow.Message) { r.must(c.Receive(part)) }).End()
	})
	return c
}

func (r *consoleRig) editNetwork(old, now string) {
	text, err := os.ReadFile(filepath.Join(r.dir, "network.yaml"))
	r.must(err)
	r.write("network.yaml", strings.Replace(string(text), old, now, 1))
}

func TestASwitchThatNoLongerBelongsIsShutOut(t *testing.T) {
	for name, end := range map[string]func(*consoleRig){
		"revoked":        func(r *consoleRig) { _, err := r.revoke("s2"); r.must(err) },
		"enrolled again": func(r *consoleRig) { r.enrolled("s2") },
		"taken out":      func(r *consoleRig) { r.editNetwork("[s1, s2]", "[s1]"); r.must(r.Reload()) },
	} {
		t.Run(name, func(t *testing.T) {
			r := newConsoleRig(t, "0", "")
			r.editNetwork("[s1]", "[s1, s2]")
			r.must(r.Reload())
			p, other := r.enrolled("s2"), r.dial(r.enrolled("s1"))
			before := r.dial(p)
			r.must(before.refused)
			end(r)
			after := r.dial(p)
			r.sessions.Do(func() {
				if !strings.HasPrefix(before.closed, control.Expelled) || after.refused == nil || r.admissible(p) == nil {
					t.Errorf("its session ended with %q, and the next with %v", before.closed, after.refused)
				}
				if told := string(other.Take(nil)); !slices.Contains(r.revoked, p.ID) || !strings.Contains(told, p.ID.String()) || other.closed != "" {
					t.Errorf("the other switch was told %q, and closed with %q", told, other.closed)
				}
			})
		})
	}
}

func TestAReloadFailsUnlessTheSwitchesConfirmIt(t *testing.T) {
	r := newConsoleRig(t, "0", "authority")
	s1 := r.enrolled("s1")
	c := r.join(s1)
	for _, state := range []string{"silent", "gone since", "still gone"} {
		if err := r.confirm(); !errors.Is(err, errNotInForce) || !strings.Contains(err.Error(), "s1") {
			t.Errorf("a switch that is %s gives %v", state, err)
		}
		r.sessions.Do(func() { c.End(io.EOF) })
	}
	c = r.join(s1)
	r.sessions.Do(func() { c.End(io.EOF) })
	r.must(r.confirm())
}

func TestAReloadNamesASwitchThatCouldNotJoin(t *testing.T) {
	r := newConsoleRig(t, "0", "")
	c := r.dial(r.enrolled("s1"))
	r.sessions.Do(func() { c.End(errors.New("it runs a spanning tree\n  restart it")) })
	r.dir = r.options.StateDir
	overSocket(r, api.ShowWarnings, rpc.None{}, "s1 did not join: it runs a spanning tree; restart it")
}

func TestAReloadFailsWhileItsChainsWaitForASwitch(t *testing.T) {
	for _, before := range []string{"", "chains: {}\n"} {
		r := newConsoleRig(t, "0", "none")
		r.editNetwork("hosts:", before+"hosts:")
		r.must(r.Reload())
		c := r.join(r.enrolled("s1"))
		r.sessions.Do(func() { c.End(io.EOF) })
		r.editNetwork(before+"hosts:", "chains: {all: {src: 10.0.0.1, via: [ids]}}\nhosts:")
		if err := r.Reload(); !errors.Is(err, errNotInForce) || !strings.Contains(err.Error(), "s1") {
			t.Errorf("after %q: %v", before, err)
		}
		_, err := r.revoke("s1")
		r.must(errors.Join(err, r.Reload()))
	}
}

func TestAReloadNamesTheSettingsThatHaveNoEffect(t *testing.T) {
	r := newConsoleRig(t, "0", "")
	r.editNetwork("['s1:9']", "['s1:9'], stateful: true}}\nstale-after: 9s #")
	r.must(r.Reload())
	r.dir = r.options.StateDir
	overSocket(r, api.ShowWarnings, rpc.None{}, "stateful has no effect", "only with a restart")
}
