package controller

import (
	"cmp"
	"crypto/sha256"
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/console"
	"github.com/weirswitch/weir/controller/internal/enforce"
	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/controller/internal/portal"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/metrics"
	"github.com/weirswitch/weir/internal/rpc"
	"github.com/weirswitch/weir/internal/version"
)

// The web console, and the calls that only it needs.

// ConsoleOptions say where the console listens.
type ConsoleOptions struct{ Address, Cert, Key string }

func (c *Controller) startConsole() error {
	tokens, err := console.OpenTokens(c.store)
	if err != nil {
		return err
	}
	rpc.Handle(&c.admin, api.CreateToken, tokens.Create)
	rpc.Handle(&c.admin, api.ListTokens, func(rpc.None) ([]api.Token, error) { return tokens.List(), nil })
	rpc.Handle(&c.admin, api.RevokeToken, func(name string) (rpc.None, error) { return rpc.None{}, tokens.Revoke(name) })
	show(c, api.ShowStatus, c.status)
	show(c, api.ShowLoad, c.portLoads)
	show(c, api.ShowBoxes, c.mode.Boxes)
	if c.options.Console.Address == "" {
		return nil
	}
	certificate, err := c.consoleCertificate()
	if err != nil {
		return fmt.Errorf("the console's certificate: %w", err)
	}
	listener, err := metrics.Listen(c.options.Console.Address)
	if err != nil {
		return fmt.Errorf("--console: %w", err)
	}
	server := console.New(tokens, &c.admin, c.log)
	c.closers = append(c.closers, server.Serve(listener, certificate).Close)
	c.sessions.Do(func() {
		c.collectors = append(c.collectors, func(m metrics.Sink) {
			m.Counter("controller_console_refused_total", "Calls from another site, or without the right.", server.Refused.Load())
		})
	})
	url := "http://" + listener.Addr().String()
	if certificate != nil {
		url = "https://" + listener.Addr().String()
		c.log.Info("the console's certificate", zap.String("sha256", fmt.Sprintf("%X", sha256.Sum256(certificate.Certificate[0]))))
	}
	c.log.Info("the console is listening", zap.String("url", url))
	return nil
}

// consoleCertificate is nil only for a bare port, which is on loopback.
func (c *Controller) consoleCertificate() (*tls.Certificate, error) {
	o := c.options.Console
	if o.Cert != "" {
		pair, err := tls.LoadX509KeyPair(o.Cert, cmp.Or(o.Key, o.Cert))
		return &pair, err
	} else if o.Key != "" {
		return nil, errors.New("--console-key needs --console-cert")
	}
	host, _, _ := net.SplitHostPort(o.Address) // listening reports a bad one
	if host == "" {
		return nil, nil
	}
	ip, err := netip.ParseAddr(host)
	if err == nil {
		host = "weir-console"
	}
	return portal.SelfSigned(host, ip, c.office.Secret("console"))
}

func (c *Controller) status() api.Status {
	n := c.network.Load()
	s := api.Status{Version: version.String(), Enforcement: string(n.Enforcement), Started: c.started, Switches: len(n.Switches)}
	for each := range c.sessions.Connected() {
		s.Connected, s.Links = s.Connected+1, s.Links+len(each.Links)
	}
	s.Links /= 2
	c.mode.Count(&s)
	return s
}

func (c *Controller) portLoads() []api.PortLoad {
	list, now := []api.PortLoad{}, time.Now()
	for s := range c.sessions.Connected() {
		rates := s.Load(now)
		for _, n := range slices.Sorted(maps.Keys(rates)) {
			r := rates[n]
			list = append(list, api.PortLoad{End: endOf(session.End{Switch: s, Port: n}), RxBits: r.RxBits, TxBits: r.TxBits, RxPackets: r.RxPackets, TxPackets: r.TxPackets})
		}
	}
	return list
}

func (c *Controller) reach(b *enforce.Base, q api.ReachQuery) (api.Reachable, error) {
	all, err := b.Reach(q)
	for _, each := range all.Cases {
		c.shorten(each.Verdict.Rule)
		for _, lines := range [][]policy.Line{each.Others, each.Replies} {
			for i := range lines {
				c.shorten(&lines[i])
			}
		}
	}
	return all, err
}

// shorten names a rule's file as api.PolicyFile does.
func (c *Controller) shorten(l *policy.Line) {
	if l != nil && l.Line > 0 {
		l.File = c.fileName(l.File)
	}
}
