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
	"github.com/weirswitch/weir/controller/internal/directory"
	"github.com/weirswitch/weir/controller/internal/enforce"
	"github.com/weirswitch/weir/controller/internal/hosts"
	"github.com/weirswitch/weir/controller/internal/hoststack"
	"github.com/weirswitch/weir/controller/internal/names"
	"github.com/weirswitch/weir/controller/internal/portal"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/internal/metrics"
	"github.com/weirswitch/weir/internal/rpc"
)

// The services that the controller offers to hosts.

const dnsPort, httpPort, httpsPort = 53, 80, 443

// hostServices is DNS and the portal.
type hostServices struct {
	*Controller
	base *enforce.Base
}

// serveHosts is enforce.Env's ServeHosts.
func (c *Controller) serveHosts(b *enforce.Base) error {
	stack, err := hoststack.New(hoststack.Config{IP: b.Network.Addresses.Controller, Send: func(ipPacket []byte) {
		c.sessions.Do(func() { b.Edge.FromServices(ipPacket) })
	}})
	if err != nil {
		return err
	}
	b.Edge.Services = stack.Deliver
	c.closers = append(c.closers, func() error { stack.Close(); return nil })
	c.collectors = append(c.collectors, func(m metrics.Sink) {
		m.Counter("controller_station_dropped_total", "Packets for DNS and the portal that found no room.", stack.Dropped())
	})
	rpc.Handle(&c.admin, api.Reach, func(q api.ReachQuery) (api.Reachable, error) { return c.reach(b, q) })
	c.offerEditing(b.Flows)
	services := hostServices{c, b}
	services.startNames(stack)
	return services.startPortal(stack)
}

// bound is the binding that has an address, or an empty one.
func (c hostServices) bound(ip netip.Addr) (r binding.Record) {
	c.sessions.Do(func() {
		if h := c.base.Hosts.ByIP(ip); h != nil {
			r = h.Record
		}
	})
	return r
}

func (c hostServices) startPortal(self *hoststack.Stack) error {
	site := func(n *network) portal.Site {
		return portal.Site{Name: registry.PortalName + "." + n.DNS.Domain, IP: n.Addresses.Controller, Certificate: n.Certificate}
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
			return c.network.Load().Logins.Authenticate(ctx, name, password)
		},
		Login: c.base.Hosts.Writer.Login, Logout: c.base.Hosts.Writer.Logout, Log: c.log,
		Users: func(ip netip.Addr) (list []string) {
			for _, u := range c.bound(ip).Users {
				list = append(list, u.Name)
			}
			return list
		},
	}).Close)
	return nil
}

func (c hostServices) startNames(self *hoststack.Stack) {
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
			c.sessions.Do(func() { may = c.base.Judge.MayResolve(asker) })
			return may
		},
		Who: c.whoByDNS, Log: c.log,
	}).Close)
}

func (c hostServices) lookUp(_ netip.Addr, name string) (addrs []netip.Addr, exists bool) {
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
			for _, a := range cmp.Or(c.base.Hosts.ByMAC(mac), new(hosts.Host)).Addresses {
				if !a.IP.IsLinkLocalUnicast() && !slices.Contains(addrs, a.IP) {
					addrs = append(addrs, a.IP)
				}
			}
		}
	})
	return addrs, true
}

func (c hostServices) whoByDNS(asker netip.Addr, subject string, at time.Time) (lines []string, err error) {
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

// lookUpService answers DNS for an asker that is bound and has the right.
func (c hostServices) lookUpService(ip netip.Addr, name string) (addrs []netip.Addr, port uint16, ok bool) {
	n, r := c.network.Load(), c.bound(ip)
	var e directory.Endpoint
	c.sessions.Do(func() { e, ok = c.services.Resolve(directory.NewAsker(n.Registry, r.Host, r.Users), name) })
	if !ok || r.Host == "" {
		return nil, 0, false
	}
	addrs, _ = c.lookUp(ip, strings.ToLower(e.Host))
	return addrs, e.Port, true
}
