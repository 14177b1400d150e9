package controller

import (
	"errors"
	"net"
	"net/netip"
	"path/filepath"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/directory"
	"github.com/weirswitch/weir/controller/internal/enforce"
	"github.com/weirswitch/weir/controller/internal/hoststack"
	"github.com/weirswitch/weir/controller/internal/names"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/controller/internal/store"
	"github.com/weirswitch/weir/controller/internal/users"
	"github.com/weirswitch/weir/internal/packet"
)

// spyOnFlows shows a test what the controller lends the mode, before that starts.
func spyOnFlows(t *testing.T, spy func(*enforce.Env)) {
	kind := kinds[registry.Flows]
	start := kind.Start
	t.Cleanup(func() { kind.Start = start })
	kind.Start = func(env *enforce.Env, n *enforce.Network) (enforce.Mode, error) {
		spy(env)
		return start(env, n)
	}
}

// newHostsRig has the hosts a, b, and a guest at 10.0.0.1, .2 and .3. The users are at b.
func newHostsRig(t *testing.T, loggedIn ...string) (r *consoleRig, s hostServices) {
	spyOnFlows(t, func(env *enforce.Env) {
		serve := env.ServeHosts
		env.ServeHosts = func(b *enforce.Base) error { s.base = b; return serve(b) }
	})
	r = newConsoleRig(t, "0", "")
	s.Controller = r.Controller
	r.editNetwork("hosts:", "guests: on\nusers: {ldap: {url: 'ldap://127.0.0.1', base: dc=a}}\ngroups: {ops: [ann]}\ndns: {who: [a, ops, bob], upstream: '127.0.0.1:9'}\nhosts:")
	r.must(r.Reload())
	later := time.Now().Add(time.Hour)
	r.must(r.store.Update(func(tx *store.Tx) error {
		for i, host := range []string{"a", "b", registry.Unregistered} {
			record := binding.Record{MAC: packet.MAC{2, 0, 0, 0, 0, byte(i + 1)}, Host: host, Addresses: []binding.Address{{IP: hostIP(byte(i + 1)), Expires: later}}}
			if host == "b" {
				record.Switch, record.Port, record.Since = "s1", 1, time.Now()
				for _, name := range loggedIn {
					record.Users = append(record.Users, binding.User{Name: name, Expires: later})
				}
			}
			binding.Records.Put(tx, record.MAC.String(), &record)
		}
		return nil
	}))
	return r, s
}

func hostIP(n byte) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, 0, n}) }

func TestOnlyThoseListedMayAskTheJournalByDNS(t *testing.T) {
	for user, may := range map[string]bool{"ann": true, "bob": true, "eve": false, "a": false, "ops": false} {
		_, s := newHostsRig(t, user)
		for asker, want := range map[byte]bool{1: true, 2: may, 3: false, 4: false} {
			if _, err := s.whoByDNS(hostIP(asker), "a", time.Now()); errors.Is(err, names.ErrRefused) == want {
				t.Errorf("with %s logged in, host %d gets %v", user, asker, err)
			}
		}
	}
}

func TestAServiceResolvesOnlyForABoundHostWithTheRight(t *testing.T) {
	r, s := newHostsRig(t)
	rights := func(q api.RightsChange) {
		r.must(r.editServices(api.DirectoryName{Name: "wiki"}, func(e *directory.Edit) error {
			_, err := e.Rights(q)
			return errors.Join(err, e.Publish("b", "tcp/80"))
		}))
	}
	rights(api.RightsChange{Who: registry.Unauthenticated, Grant: []string{"lookup"}})
	rights(api.RightsChange{Who: "b", Deny: []string{"lookup"}})
	for asker, want := range map[byte]bool{1: true, 2: false, 4: false} {
		if _, _, ok := s.lookUpService(hostIP(asker), "wiki"); ok != want {
			t.Errorf("host %d finds the service: %v", asker, ok)
		}
	}
}

func TestDNSRelaysNothingForAHostThatMayNotGoOutside(t *testing.T) {
	r, s := newHostsRig(t)
	r.must(r.save(map[string]string{"more.policy": "allow() <= hsrc('b')\n"}))
	upstream, err := net.ListenPacket("udp", "127.0.0.1:0")
	r.must(err)
	defer upstream.Close()
	r.editNetwork("127.0.0.1:9", upstream.LocalAddr().String())
	r.must(r.Reload())
	replies := make(chan []byte, 1)
	stack, err := hoststack.New(hoststack.Config{IP: hostIP(254), Send: func(p []byte) { replies <- p }})
	r.must(err)
	defer stack.Close()
	s.startNames(stack)
	for _, c := range []struct {
		asker  byte
		name   string
		relays bool
		code   int
	}{
		{2, "a.", true, dns.RcodeSuccess}, {1, "a.", false, dns.RcodeSuccess}, {1, "far.test.", false, dns.RcodeRefused}, {4, "far.test.", false, dns.RcodeRefused},
		{1, "nobody.", false, dns.RcodeNameError}, {1, "3.0.0.10.in-addr.arpa.", false, dns.RcodeNameError},
	} {
		query, err := new(dns.Msg).SetQuestion(c.name, dns.TypeA).Pack()
		r.must(err)
		stack.Deliver(packet.Spec{Src: hostIP(c.asker), Dst: hostIP(254), Proto: packet.ProtoUDP, SrcPort: 999, DstPort: dnsPort, Payload: query}.Frame()[packet.EthernetLen:])
		var reply dns.Msg
		r.must(reply.Unpack((<-replies)[packet.IPv4Len+packet.UDPLen:]))
		if reply.RecursionAvailable != c.relays || reply.Rcode != c.code {
			t.Errorf("%+v gets %v", c, &reply)
		}
	}
}

func TestADeletedUserCannotLogInOnceTheFilesAreReloaded(t *testing.T) {
	r := newConsoleRig(t, "0", "")
	path := filepath.Join(r.dir, "users")
	r.editNetwork("hosts:", "users: {file: users}\nhosts:")
	r.must(errors.Join(SetPassword(path, "ann", "right"), r.Reload()))
	_, before := r.network.Load().Logins.Authenticate(t.Context(), "ann", "right")
	r.must(errors.Join(DeleteUser(path, "ann"), r.Reload()))
	if _, after := r.network.Load().Logins.Authenticate(t.Context(), "ann", "right"); before != nil || !errors.Is(after, users.ErrRefused) {
		t.Error(before, after)
	}
}
