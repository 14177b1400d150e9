package controller

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/enrol"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/capability"
	"github.com/weirswitch/weir/internal/channel"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/identity"
	"github.com/weirswitch/weir/internal/metrics"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/rpc"
	"github.com/weirswitch/weir/internal/textfile"
)

// How switches get in, stay in and are put out.

func (c *Controller) startOffice() error {
	office, err := enrol.Open(c.store, func() { c.sessions.Do(c.review) })
	c.sessions.Do(func() { c.office = office })
	if err != nil {
		return err
	}
	c.sessions.Do(c.review)
	c.refused = map[string]uint64{"foreign": 0, "expired": 0, "revoked": 0, "other": 0}
	c.collectors = append(c.collectors, c.collectSwitches)
	c.every(250*time.Millisecond, c.renew)
	show(c, api.ShowTopology, c.topology)
	rpc.Handle(&c.admin, api.Enroll, c.enroll)
	rpc.Handle(&c.admin, api.Revoke, c.revoke)
	return nil
}

func (c *Controller) enroll(e api.Enrolment) (string, error) {
	n := c.network.Load()
	if !slices.Contains(n.Switches, e.Name) {
		return "", fmt.Errorf("%s has no switch %q%s\n  add it under switches, and run: weir reload", c.options.File, e.Name, textfile.Suggest(e.Name, slices.Values(n.Switches)))
	}
	file, err := c.office.Enroll(e.Name, cmp.Or(e.Lifetime, n.CertificateLifetime))
	return string(file), err
}

func (c *Controller) admissible(p identity.Peer) error {
	if !c.network.Load().HasSwitch(p.Name) {
		return errors.New("the switch is no longer in the network's file")
	}
	return c.office.Admit(p)
}

// admit decides on a session, and sends the switch its first message.
func (c *Controller) admit(s *session.Switch) error {
	if err := c.ready(); err != nil {
		return err
	}
	if err := c.admissible(s.Peer); err != nil { // it may have been revoked just now
		return fmt.Errorf("%s%w", control.Expelled, err)
	}
	s.Send(c.accept())
	return nil
}

func (c *Controller) accept() control.Message {
	a := control.Accept{Replica: c.options.Replica, Revoked: c.revoked, Enforcement: string(c.network.Load().Enforcement)}
	c.mode.Accept(&a)
	return control.Accepts.Of(a)
}

// review expels the switches that no longer belong, and tells the others. A switch
// that is enrolled but not in the network's file is shut out like one that was revoked.
func (c *Controller) review() {
	if c.office == nil {
		return
	}
	n, before, wasRevoked := c.network.Load(), c.members, c.revoked
	c.members, c.revoked = c.office.Members(), c.office.Revoked()
	for name, id := range c.members {
		if !n.HasSwitch(name) {
			delete(c.members, name)
			c.revoked = append(c.revoked, id)
		}
	}
	slices.SortFunc(c.revoked, packet.MAC.Compare)
	for name, id := range before {
		if err := c.admissible(identity.Peer{Name: name, ID: id}); err != nil {
			c.sessions.Switch(name).Expel(err.Error())
		}
	}
	if !slices.Equal(wasRevoked, c.revoked) {
		for s := range c.sessions.Lines() {
			s.Send(c.accept())
		}
	}
}

// expelStrangers ends what the store still holds of switches that are not enrolled.
func (c *Controller) expelStrangers() {
	for _, name := range c.network.Load().Switches {
		if _, enrolled := c.members[name]; !enrolled {
			c.sessions.Switch(name).Expel(identity.ErrRevoked.Error())
		}
	}
}

// revoke returns once the other switches take no more frames from the one that was revoked.
func (c *Controller) revoke(name string) (rpc.None, error) {
	if err := c.office.Revoke(name); err != nil {
		return rpc.None{}, err
	}
	return rpc.None{}, c.confirm()
}

func (c *Controller) startChannel() error {
	config, err := c.office.ServerTLS(func(p identity.Peer, err error) error {
		if unready := c.ready(); unready != nil {
			return unready
		}
		if err != nil {
			c.noteRefusal(p, err)
		}
		return err
	})
	if err != nil {
		return err
	}
	socket, err := net.ListenPacket("udp", c.options.Listen)
	if err != nil {
		return fmt.Errorf("--listen: %w", err)
	}
	listener, err := channel.Listen(socket, c.options.Replica, config)
	if err != nil {
		return errors.Join(err, socket.Close())
	}
	c.closers = append(c.closers, listener.Close)
	c.collectors = append(c.collectors, func(m metrics.Sink) {
		m.Counter("controller_handshakes_dropped_total", "Callers that were over the limits or never opened their streams.", listener.Refused())
	})
	c.running.Go(func() {
		for {
			conn, err := listener.Accept(c.ctx)
			if err != nil {
				return
			}
			c.running.Go(func() { c.serve(conn) })
		}
	})
	return nil
}

func (c *Controller) noteRefusal(p identity.Peer, err error) {
	c.sessions.Do(func() { c.refused[identity.Reason(err)]++ })
	c.log.Warn("refused a switch", zap.String("switch", p.Name), zap.Error(err))
}

func (c *Controller) serve(conn *channel.Conn) {
	// This comes after the handshake, which could not tell the switch that it must stop forwarding.
	// It comes before the session, which would displace that of a successor with the same name.
	if err := c.admissible(conn.Peer); err != nil {
		c.noteRefusal(conn.Peer, err)
		conn.Close(control.Expelled + err.Error())
		return
	}
	defer context.AfterFunc(c.ctx, func() { conn.Close("the controller is stopping") })()
	var once sync.Once
	state := conn.TLS()
	c.sessions.Serve(session.Line{
		Peer: conn.Peer, Main: conn.Main, Misses: conn.Misses,
		Key: func(r control.Replica, epoch uint32) (*capability.Key, error) {
			return control.ExportKey(&state, r, epoch)
		},
		Close: func(reason string) { once.Do(func() { go conn.Close(reason) }) },
	}, c.admit)
}

// renew replaces the certificates that are past half their life.
func (c *Controller) renew() {
	var due []identity.Peer
	c.sessions.Do(func() {
		for s := range c.sessions.Connected() {
			if time.Until(s.Peer.Expires) < s.Peer.Expires.Sub(s.Peer.Issued)/2 {
				due = append(due, s.Peer)
			}
		}
	})
	for _, p := range due {
		now := time.Now()
		certificate, err := c.office.Renew(p, c.network.Load().CertificateLifetime)
		if err != nil {
			c.log.Warn("cannot renew a certificate", zap.String("switch", p.Name), zap.Error(err))
			continue
		}
		c.sessions.Do(func() {
			if s := c.sessions.Switch(p.Name); s.Peer.ID == p.ID {
				s.Peer.Issued, s.Peer.Expires = now, certificate.NotAfter
				s.Send(control.Renewals.Of(certificate.Raw))
			}
		})
	}
}

func endOf(e session.End) api.End {
	return api.End{Switch: e.Switch.Name, Port: e.Port, Name: e.Switch.Ports[e.Port].Name}
}

func (c *Controller) topology() api.Topology {
	t := api.Topology{Switches: []api.Switch{}, Links: []api.Link{}}
	for _, name := range c.network.Load().Switches {
		s := c.sessions.Switch(name)
		member, enrolled := c.office.Member(name)
		row := api.Switch{Name: name, ID: member.ID, Enrolled: enrolled, Expires: member.Expires, Connected: s.Connected(), Depth: s.Report.Depth, Problem: s.Problem}
		if s.Report.Parent != nil {
			row.Parent = s.Report.Parent.Name
		}
		t.Switches = append(t.Switches, row)
		for _, l := range s.Links {
			if far := l.B.Switch; name < far.Name {
				inTree := s.Report.Parent != nil && s.Report.Parent.Port == l.A.Port && s.Report.Parent.ID == far.Peer.ID ||
					far.Report.Parent != nil && far.Report.Parent.Port == l.B.Port && far.Report.Parent.ID == s.Peer.ID
				t.Links = append(t.Links, api.Link{A: endOf(l.A), B: endOf(l.B), Tree: inTree})
			}
		}
	}
	slices.SortFunc(t.Links, func(a, b api.Link) int {
		return cmp.Or(cmp.Compare(a.A.Switch, b.A.Switch), cmp.Compare(a.A.Port, b.A.Port), cmp.Compare(a.B.Switch, b.B.Switch))
	})
	return t
}

func (c *Controller) collectSwitches(m metrics.Sink) {
	connected, ends := 0, 0
	for s := range c.sessions.Connected() {
		connected, ends = connected+1, ends+len(s.Links)
	}
	m.Gauge("controller_switches", "Switches in the network's file.", len(c.network.Load().Switches))
	m.Gauge("controller_switches_connected", "Switches connected to this controller.", connected)
	m.Gauge("controller_links", "Links that both ends report.", ends/2)
	m.Counter("controller_switch_errors_total", "Messages that switches refused.", c.sessions.Errors)
	for reason, n := range c.refused {
		m.Counter("controller_refused_total", "Connections refused, by reason.", n, "reason", reason)
	}
}
