package controller

import (
	"crypto/ed25519"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/directory"
	"github.com/weirswitch/weir/controller/internal/enforce"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/channel"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/identity"
	"github.com/weirswitch/weir/internal/nstest"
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

// line calls the controller over loopback with a join file, and gives the channel if the handshake passes.
func (r *consoleRig) line(join string) (*channel.Conn, error) {
	if strings.HasSuffix(r.options.Listen, ":0") {
		free, err := net.ListenPacket("udp", r.options.Listen)
		r.must(err)
		r.options.Listen = free.LocalAddr().String()
		r.must(errors.Join(free.Close(), r.startChannel()))
	}
	r.write("join", join)
	own, err := identity.ReadJoinFile(filepath.Join(r.dir, "join"))
	r.must(err)
	udp, err := net.Dial("udp", r.options.Listen)
	r.must(err)
	d := channel.NewDialer(func(p []byte) { _, _ = udp.Write(channel.Envelope{Payload: p}.Append(nil)) })
	r.t.Cleanup(func() { _, _ = d.Close(), udp.Close() })
	go func() {
		for b := make([]byte, channel.MaxEnvelope); ; {
			n, err := udp.Read(b)
			if err != nil {
				return
			}
			e, _ := channel.Open(b[:n])
			d.Deliver(e.Payload)
		}
	}()
	return d.Dial(r.t.Context(), own.ClientTLS(func(error) {}))
}

// greeted calls, and says why no first message came.
func (r *consoleRig) greeted(join string) (c *channel.Conn, err error) {
	nstest.Eventually(r.t, "the controller answers", func() bool {
		c, err = r.line(join)
		return !os.IsTimeout(err)
	})
	if err == nil {
		_, err = c.Main.Read(make([]byte, 1))
	}
	return c, err
}

func TestAnOldJoinFileNeitherGetsInNorDisplacesItsSuccessor(t *testing.T) {
	r := newConsoleRig(t, "0", "")
	expired, err1 := r.enroll(api.Enrolment{Name: "s1", Lifetime: -time.Hour})
	r.must(err1)
	if _, err := r.greeted(expired); err == nil {
		t.Error("an expired certificate got in")
	}
	old, err1 := r.enroll(api.Enrolment{Name: "s1"})
	current, err2 := r.enroll(api.Enrolment{Name: "s1"})
	c, err3 := r.greeted(current)
	r.must(errors.Join(err1, err2, err3))
	if _, err := r.greeted(old); !strings.HasPrefix(channel.PeersReason(err), control.Expelled) {
		t.Errorf("the old file gives %v", err)
	}
	r.sessions.Do(func() {
		if len(slices.Collect(r.sessions.Lines())) != 1 || c.Err() != nil || r.refused["revoked"] != 1 {
			t.Errorf("the successor has %v; refusals: %v", c.Err(), r.refused)
		}
	})
	_, err := r.revoke("s1")
	r.must(err)
	nstest.Eventually(t, "the revoked switch is cut off", func() bool { return strings.HasPrefix(channel.PeersReason(c.Err()), control.Expelled) })
}

func TestOnlyListedSwitchesAreEnrolledAndOnlyEnrolledOnesRevoked(t *testing.T) {
	r := newConsoleRig(t, "0", "")
	_, enrolment := r.enroll(api.Enrolment{Name: "s9"})
	if _, revocation := r.revoke("s1"); enrolment == nil || revocation == nil {
		t.Error(enrolment, revocation)
	}
	if left := time.Until(r.enrolled("s1").Expires); left > r.network.Load().CertificateLifetime || left < time.Hour {
		t.Errorf("a certificate lasts %v", left)
	}
}

func TestANewSessionIsToldWhoIsRevokedEvenAfterARestart(t *testing.T) {
	r := newConsoleRig(t, "0", "")
	old, current := r.enrolled("s1"), r.enrolled("s1")
	r.must(r.Close())
	r.closers = nil
	r = &consoleRig{Controller: r.Controller, t: t}
	r.start()
	c := r.dial(current)
	r.sessions.Do(func() {
		if told := string(c.Take(nil)); !strings.Contains(told, old.ID.String()) || !strings.Contains(told, `"flows"`) {
			t.Errorf("the switch was told %q", told)
		}
	})
}

func TestAStoppedControllerServesNoSwitch(t *testing.T) {
	r := newConsoleRig(t, "0", "")
	p := r.enrolled("s1")
	r.must(errors.Join(r.sessions.Gate(), r.serving()))
	if r.up.Store(false); r.serving() == nil {
		t.Error("a controller is ready while it starts")
	}
	r.fail(io.EOF)
	if r.dial(p).refused == nil || r.sessions.Gate() == nil {
		t.Error("a switch would still be served")
	}
}

func TestACertificateIsRenewedPastHalfItsLife(t *testing.T) {
	for age, due := range map[time.Duration]bool{59 * time.Minute: false, 61 * time.Minute: true} {
		r := newConsoleRig(t, "0", "")
		p := r.enrolled("s1")
		p.Key, p.Issued, p.Expires = make([]byte, ed25519.PublicKeySize), time.Now().Add(-age), time.Now().Add(2*time.Hour-age)
		r.join(p)
		r.renew()
		r.sessions.Do(func() {
			left := time.Until(r.sessions.Switch("s1").Peer.Expires)
			if (left > 2*time.Hour) != due || left > r.network.Load().CertificateLifetime {
				t.Errorf("at an age of %v, %v are left", age, left)
			}
		})
	}
}

func TestAWithdrawalFailsUntilTheSwitchesConfirmIt(t *testing.T) {
	r := newConsoleRig(t, "0", "")
	r.editNetwork("[s1]", "[s1, s2]")
	r.must(r.Reload())
	r.enrolled("s2")
	c := r.join(r.enrolled("s1"))
	r.fake(new(fakeMode))
	r.sessions.Do(func() { r.sessions.Confirm(); c.End(io.EOF) })
	_, revocation := r.revoke("s2")
	service := r.editServices(api.DirectoryName{Name: "wiki"}, func(e *directory.Edit) error { return e.Publish("a", "tcp/1") })
	for what, err := range map[string]error{"revocation": revocation, "reload": r.Reload(), "service": service, "save": r.save(map[string]string{"more.policy": ""})} {
		if !errors.Is(err, errNotInForce) {
			t.Errorf("the %s gives %v", what, err)
		}
	}
	if text := r.sample("more.policy"); len(text) != 0 {
		t.Errorf("a reload would bring back %q", text)
	}
}

func TestASwitchThatIsNotEnrolledIsExpelledAtTheStart(t *testing.T) {
	var expelled []string
	spyOnFlows(t, func(env *enforce.Env) {
		env.Sessions.Observe(session.Observer{Expelled: func(s *session.Switch) { expelled = append(expelled, s.Name) }})
	})
	newConsoleRig(t, "0", "")
	if !slices.Equal(expelled, []string{"s1"}) {
		t.Errorf("%v were expelled", expelled)
	}
}

func TestCertificatesAreRenewedUnasked(t *testing.T) {
	r := newConsoleRig(t, "0", "")
	p := r.enrolled("s1")
	p.Key, p.Issued, p.Expires = make([]byte, ed25519.PublicKeySize), time.Now().Add(-time.Hour), time.Now()
	r.join(p)
	nstest.Eventually(t, "the certificate is renewed", func() (renewed bool) {
		r.sessions.Do(func() { renewed = r.sessions.Switch("s1").Peer.Expires.After(p.Expires) })
		return renewed
	})
}
