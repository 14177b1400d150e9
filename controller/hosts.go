package controller

import (
	"cmp"
	"context"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/engine"
	"github.com/weirswitch/weir/controller/internal/hoststack"
	"github.com/weirswitch/weir/controller/internal/journal"
	"github.com/weirswitch/weir/controller/internal/names"
	"github.com/weirswitch/weir/controller/internal/portal"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/internal/metrics"
)

// The engine, and the services that the controller offers to hosts.

const (
	dnsPort, httpPort, httpsPort = 53, 80, 443
	maxListed                    = 100_000 // connections in one answer
)

func (c *Controller) startEngine() (err error) {
	n := c.network.Load()
	if n.Enforcement == registry.None {
		return nil
	}
	var e *engine.Engine
	self, err := hoststack.New(hoststack.Config{IP: n.Addresses.Controller, Send: func(ipPacket []byte) {
		c.sessions.Do(func() { e.Send(ipPacket) })
	}})
	if err != nil {
		return err
	}
	c.closers = append(c.closers, func() error { self.Close(); return nil })
	e, err = engine.Start(engine.Config{Sessions: c.sessions, Store: c.store, Replica: c.options.Replica, Services: c.services, Note: c.journal.Note, Station: self.Deliver, Rebound: c.rebound, Signer: c.signer(), Log: c.log}, n.Registry, n.policy)
	if err != nil {
		return err
	}
	c.sessions.Do(func() { c.engine = e }) // the directory's follower reads it
	c.closers = append(c.closers, func() error { e.Close(); return nil })
	c.appliers = append(c.appliers, func(n *network) { e.Apply(n.Registry, n.policy) })
	c.collectors = append(c.collectors, e.Collect, func(m metrics.Sink) {
		m.Counter("controller_station_dropped_total", "Packets for DNS and the portal that found no room.", self.Dropped())
	})
	c.every(engine.TickPeriod, func() { c.sessions.Do(e.Tick) })
	show(c, api.ShowConnections, func() []api.Connection { return e.Connections(maxListed) })
	show(c, api.ShowBindings, func() []api.Binding {
		list := []api.Binding{}
		for _, r := range e.Bindings() {
			list = append(list, journal.Describe(&r))
		}
		return list
	})
	c.startNames(self)
	return c.startPortal(self)
}

// bound is the binding that has an address, or an empty one.
func (c *Controller) bound(ip netip.Addr) (r *binding.Record) {
	c.sessions.Do(func() { r = c.engine.ByIP(ip) })
	return cmp.Or(r, new(binding.Record))
}

func (c *Controller) startPortal(self *hoststack.Stack) error {
	site := func(n *network) portal.Site {
		return portal.Site{Name: registry.PortalName + "." + n.DNS.Domain, IP: n.Addresses.Controller, Certificate: n.certificate}
	}
	first := site(c.network.Load())
	own, err := portal.SelfSigned(first.Name, first.IP, c.office.Secret("portal"))
	if err != nil {
		return err
	}
	c.closers = append(c.closers, portal.Serve(self.ListenTCP(httpPort), self.ListenTCP(httpsPort), portal.Config{
		Site: func() portal.Site {
			s := site(c.network.Load())
			s.Certificate = cmp.Or(s.Certificate, own)
			return s
		},
		Authenticate: func(ctx context.Context, name, password string) (binding.User, error) {
			return c.network.Load().directory.Authenticate(ctx, name, password)
		},
		Login: c.engine.Login, Logout: c.engine.Logout, Log: c.log,
		Users: func(ip netip.Addr) (list []string) {
			for _, u := range c.bound(ip).Users {
				list = append(list, u.Name)
			}
			return list
		},
	}).Close)
	return nil
}

func (c *Controller) startNames(self *hoststack.Stack) {
	c.closers = append(c.closers, names.Serve(self.ListenUDP(dnsPort), self.ListenTCP(dnsPort), names.Config{
		Zone:   func() (string, []string) { n := c.network.Load(); return n.DNS.Domain, n.DNS.Upstream },
		Lookup: c.lookUp, Service: c.lookUpService,
		Reverse: func(ip netip.Addr) (string, bool) {
			n, name := c.network.Load(), c.bound(ip).Host
			if h := n.HostByIP(ip); h != nil {
				name = h.Name
			} else if ip == n.Addresses.Controller {
				name = registry.PortalName
			} else if name == registry.Unregistered {
				name = ""
			}
			return name, n.Inside(ip)
		},
		MayForward: func(asker netip.Addr) (may bool) {
			c.sessions.Do(func() { may = c.engine.MayResolve(asker) })
			return may
		},
		Who: c.whoByDNS, Log: c.log,
	}).Close)
}

func (c *Controller) lookUp(_ netip.Addr, name string) (addrs []netip.Addr, exists bool) {
	n := c.network.Load()
	if name == registry.PortalName {
		return []netip.Addr{n.Addresses.Controller}, true
	}
	h := n.HostByLabel(name)
	if h == nil {
		return nil, false
	}
	addrs = slices.Clone(h.IPs)
	c.sessions.Do(func() {
		for _, mac := range h.MACs {
			for _, a := range cmp.Or(c.engine.ByMAC(mac), new(binding.Record)).Addresses {
				if !a.IP.IsLinkLocalUnicast() && !slices.Contains(addrs, a.IP) {
					addrs = append(addrs, a.IP)
				}
			}
		}
	})
	return addrs, true
}

func (c *Controller) whoByDNS(asker netip.Addr, subject string, at time.Time) (lines []string, err error) {
	n, r := c.network.Load(), c.bound(asker)
	own := append(n.HostGroups(r.Host), r.Host)
	for _, u := range r.Users {
		if own = append(own, n.UserGroups(u.Name, u.Groups)...); n.Hosts[u.Name] == nil && !n.HasGroup(u.Name) {
			own = append(own, u.Name)
		}
	}
	if !slices.ContainsFunc(n.DNS.Who, func(m registry.Member) bool { return slices.Contains(own, m.Name) }) {
		return nil, names.ErrRefused
	}
	found, err := c.journal.Who(subject, at)
	for _, b := range found {
		words := []string{"host=" + b.Host, "mac=" + b.MAC.String()}
		if b.Switch != "" {
			words = append(words, "port="+b.Switch+":"+b.Port.String())
		}
		for _, a := range b.Addresses {
			words = append(words, "ip="+a.IP.String())
		}
		for _, u := range b.Users {
			words = append(words, "user="+u.Name)
		}
		lines = append(lines, strings.Join(words, " "))
	}
	return lines, err
}
