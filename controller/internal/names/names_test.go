package names

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"
	"go.uber.org/zap"

	"github.com/weirswitch/weir/internal/nstest"
)

// start serves a domain with one host, and gives the server's address on each network.
func start(t *testing.T, domain string, allowed *atomic.Bool, upstream ...string) map[string]string {
	udp, err := net.ListenPacket("udp", "127.0.0.1:0")
	tcp, tcpErr := net.Listen("tcp", "127.0.0.1:0")
	if err != nil || tcpErr != nil {
		t.Fatal(err, tcpErr)
	}
	web := []netip.Addr{netip.MustParseAddr("10.0.0.7"), netip.MustParseAddr("fd00::7")}
	s := Serve(udp, tcp, Config{
		Zone:   func() (string, []string) { return domain, upstream },
		Lookup: func(_ netip.Addr, name string) ([]netip.Addr, bool) { return web, name == "web" },
		Reverse: func(ip netip.Addr) (string, bool) {
			return map[bool]string{true: "web"}[slices.Contains(web, ip)], ip.IsPrivate()
		},
		MayForward: func(netip.Addr) bool { return allowed.Load() },
		Who: func(_ netip.Addr, subject string, at time.Time) ([]string, error) {
			if !allowed.Load() {
				return nil, ErrRefused
			}
			return []string{subject + " " + at.Format(time.DateTime), strings.Repeat(`\`, 600*strings.Count(subject, "long"))}, nil
		},
	})
	t.Cleanup(func() { s.Close() })
	return map[string]string{"udp": udp.LocalAddr().String(), "tcp": tcp.Addr().String()}
}

func TestAnswers(t *testing.T) {
	var allowed atomic.Bool
	far := start(t, "far.test", &allowed)
	v6, _ := dns.ReverseAddr("fd00::7")
	for network, upstream := range far {
		address := start(t, "weir.internal", &allowed, upstream)[network]
		ask := func(name string, kind uint16, want string) {
			t.Helper()
			var reply *dns.Msg
			nstest.Eventually(t, "an answer for "+name, func() bool {
				reply, _, _ = (&dns.Client{Net: network}).Exchange(new(dns.Msg).SetQuestion(name, kind), address)
				return reply != nil && reply.Rcode != dns.RcodeServerFailure
			})
			if got := fmt.Sprint(dns.RcodeToString[reply.Rcode], reply.Answer, len(reply.Ns), reply.Truncated); !strings.Contains(got, want) {
				t.Errorf("%s over %s: %s, want %s", name, network, got, want)
			}
		}
		allowed.Store(true)
		ask("WEB.Weir.internal.", dns.TypeA, "\t10.0.0.7]")
		ask("web.", dns.TypeAAAA, "fd00::7]")
		ask("web.weir.internal.", dns.TypeMX, "NOERROR[] 1")
		ask("who.weir.internal.", dns.TypeTXT, "NOERROR[] 1")
		ask("none.weir.internal.", dns.TypeA, "NXDOMAIN[] 1")
		ask("7.0.0.10.in-addr.arpa.", dns.TypePTR, "web.weir.internal.]")
		ask(v6, dns.TypePTR, "web.weir.internal.]")
		ask("8.0.0.10.in-addr.arpa.", dns.TypePTR, "NXDOMAIN")
		ask("web.far.test.", dns.TypeA, "10.0.0.7]")
		ask("10.0.0.7.who.weir.internal.", dns.TypeTXT, `"10.0.0.7 2`)
		ask("02-00-00-00-00-0A.at-20260301-140000.who.weir.internal.", dns.TypeTXT, "02:00:00:00:00:0a 2026-03-01 14:00:00")
		ask("web.at-noon.who.weir.internal.", dns.TypeTXT, "NXDOMAIN")
		ask("long.who.weir.internal.", dns.TypeTXT, map[string]string{"udp": "true", "tcp": strings.Repeat(`\\`, 255)}[network])
		allowed.Store(false)
		ask("web.far.test.", dns.TypeA, "REFUSED")
		ask("web.who.weir.internal.", dns.TypeTXT, "REFUSED")
	}
}

func TestSlowQueriesAreBounded(t *testing.T) {
	s, taken := &server{hostSlow: map[netip.Addr]int{}}, 0
	for host := range byte(20) {
		for range 2 * maxHostSlow {
			if s.occupy(netip.AddrFrom4([4]byte{10, 0, 0, host}), 1) {
				taken++
			}
		}
		if taken != min(int(host+1)*maxHostSlow, maxSlow) {
			t.Fatalf("%d hosts hold %d places", host+1, taken)
		}
	}
}

// direct is a server that is handed its queries. Only 10.0.0.1 may see the service "wiki".
func direct(upstream ...string) *server {
	return &server{hostSlow: map[netip.Addr]int{}, Config: Config{
		Zone:   func() (string, []string) { return "weir.internal", upstream },
		Lookup: func(netip.Addr, string) ([]netip.Addr, bool) { return nil, false },
		Service: func(asker netip.Addr, name string) ([]netip.Addr, uint16, bool) {
			return []netip.Addr{asker}, 80, name == "wiki" && asker.String() == "10.0.0.1"
		},
		Reverse:    func(netip.Addr) (string, bool) { return "", true },
		MayForward: func(netip.Addr) bool { return true },
		Who: func(_ netip.Addr, subject string, _ time.Time) ([]string, error) {
			return []string{strings.Repeat("x", 200*len(subject))}, map[string]error{"failing": io.EOF}[subject]
		},
		Log: zap.NewNop(),
	}}
}

func question(name string, kind uint16) *dns.Msg { return new(dns.Msg).SetQuestion(name, kind) }

// ask gives the reply to 10.0.0.1 over UDP, or nil.
func (s *server) ask(t *testing.T, m *dns.Msg) *dns.Msg {
	wire, err := m.Pack()
	if err != nil {
		t.Fatal(err)
	}
	replies, reply := make(chan []byte, 1), new(dns.Msg)
	if !s.handle(t.Context(), wire, &net.UDPAddr{IP: net.IP{10, 0, 0, 1}}, func(b []byte) { replies <- b }) {
		return nil
	}
	if err := reply.Unpack(<-replies); err != nil {
		t.Fatal(err)
	}
	return reply
}

func TestOnlyPlainQueriesAreAnswered(t *testing.T) {
	for i, c := range []struct {
		change func(*dns.Msg)
		want   int
	}{
		{func(*dns.Msg) {}, dns.RcodeSuccess},
		{func(m *dns.Msg) { m.Opcode = dns.OpcodeUpdate }, dns.RcodeNotImplemented},
		{func(m *dns.Msg) { m.Question = nil }, dns.RcodeFormatError},
		{func(m *dns.Msg) { m.Question = append(m.Question, m.Question...) }, dns.RcodeFormatError},
		{func(m *dns.Msg) { m.SetEdns0(512, false).IsEdns0().SetVersion(1) }, dns.RcodeBadVers},
		{func(m *dns.Msg) { m.Question[0].Qclass = dns.ClassCHAOS }, dns.RcodeRefused},
		{func(m *dns.Msg) { m.Question[0].Qtype = dns.TypeAXFR }, dns.RcodeRefused},
		{func(m *dns.Msg) { m.Question[0].Qtype = dns.TypeIXFR }, dns.RcodeRefused},
		{func(m *dns.Msg) { m.Question[0].Name = "other.weir.internal." }, dns.RcodeNameError},
		{func(m *dns.Msg) { m.Question[0].Name = "failing.who.weir.internal." }, dns.RcodeServerFailure},
	} {
		m := question("wiki.weir.internal.", dns.TypeA)
		c.change(m)
		if got := direct().ask(t, m); got.Rcode != c.want || c.want != dns.RcodeSuccess && len(got.Answer) > 0 {
			t.Errorf("query %d gets %v", i, got)
		}
	}
	if direct().ask(t, new(dns.Msg).SetReply(question("wiki.", dns.TypeA))) != nil || direct().handle(t.Context(), []byte{1}, new(net.UDPAddr), func([]byte) {}) {
		t.Error("a reply or a scrap was answered")
	}
}

func TestAnswersForOneAskerAreNotCached(t *testing.T) {
	for _, name := range []string{"wiki.weir.internal.", "a.who.weir.internal."} {
		records := direct().ask(t, question(name, dns.TypeANY)).Answer
		if len(records) == 0 || slices.ContainsFunc(records, func(r dns.RR) bool { return r.Header().Ttl != 0 }) {
			t.Errorf("%s gives %v", name, records)
		}
	}
}

func TestADatagramIsBoundedWhateverTheAskerOffers(t *testing.T) {
	for subject, truncated := range map[string]bool{"five5": false, "seven77": true} {
		if got := direct().ask(t, question(subject+".who.weir.internal.", dns.TypeTXT).SetEdns0(4096, false)); got.Truncated != truncated {
			t.Errorf("%s: truncated is %v", subject, got.Truncated)
		}
	}
}

func TestASlowQueryNeedsAPlaceAndGivesItBack(t *testing.T) {
	s, m, asker := direct(), question("a.who.weir.internal.", dns.TypeTXT), netip.MustParseAddr("10.0.0.1")
	if s.ask(t, m).Rcode != dns.RcodeSuccess || s.slow != 0 || len(s.hostSlow) != 0 {
		t.Errorf("%d places are held, by %v", s.slow, s.hostSlow)
	}
	if s.occupy(asker, maxHostSlow); s.ask(t, m).Rcode != dns.RcodeServerFailure || s.slow != maxHostSlow {
		t.Error("a query beyond the limit was taken up")
	}
}

// upstream serves on loopback, and changes each reply before it goes.
func upstream(t *testing.T, change func(query, reply *dns.Msg)) string {
	udp, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { udp.Close() })
	go func() {
		_ = dns.ActivateAndServe(nil, udp, dns.HandlerFunc(func(w dns.ResponseWriter, m *dns.Msg) {
			reply := new(dns.Msg).SetReply(m)
			change(m, reply)
			_ = w.WriteMsg(reply)
		}))
	}()
	return udp.LocalAddr().String()
}

func TestOnlyAnAnswerToTheQuestionIsRelayed(t *testing.T) {
	for name, change := range map[string]func(_, reply *dns.Msg){
		"no reply":     func(_, m *dns.Msg) { m.Response = false },
		"a refusal":    func(_, m *dns.Msg) { m.Rcode = dns.RcodeRefused },
		"no question":  func(_, m *dns.Msg) { m.Question = nil },
		"another name": func(_, m *dns.Msg) { m.Question[0].Name = "other.test." },
		"another type": func(_, m *dns.Msg) { m.Question[0].Qtype = dns.TypeMX },
	} {
		if got := direct(upstream(t, change)).ask(t, question("far.test.", dns.TypeA)); got.Rcode != dns.RcodeServerFailure {
			t.Errorf("%s was relayed", name)
		}
	}
}

func TestNothingButAnOutsideQuestionGoesUpstream(t *testing.T) {
	extra := &dns.TXT{Hdr: dns.RR_Header{Name: "x.", Rrtype: dns.TypeTXT, Class: dns.ClassINET}, Txt: []string{"x"}}
	s := direct(upstream(t, func(query, reply *dns.Msg) {
		if len(query.Extra) != 1 || query.IsEdns0() == nil || query.Question[0].Name != "far.test." {
			t.Errorf("upstream got %v", query)
		}
		reply.Authoritative, reply.Extra = true, []dns.RR{extra}
	}))
	m := question("far.test.", dns.TypeA)
	m.Extra = []dns.RR{extra}
	if got := s.ask(t, m); got.Rcode != dns.RcodeSuccess || got.Authoritative || len(got.Extra) != 0 || got.Id != m.Id {
		t.Errorf("the asker got %v", got)
	}
	for _, own := range []*dns.Msg{question("none.weir.internal.", dns.TypeMX), question("none.", dns.TypeA), question("none.", dns.TypeAAAA), question("9.0.0.10.in-addr.arpa.", dns.TypePTR)} {
		if got := s.ask(t, own); got.Rcode != dns.RcodeNameError {
			t.Errorf("%v gets %v", own.Question, got)
		}
	}
}

func TestAConnectionWithoutQueriesIsClosed(t *testing.T) {
	for sent, want := range map[string]time.Duration{"": 10 * time.Second, "\x00\x0c\x00\x00\x80" + strings.Repeat("\x00", 9): 0} {
		synctest.Test(t, func(t *testing.T) {
			near, far := net.Pipe()
			start := time.Now()
			go direct().converse(t.Context(), &dns.Conn{Conn: far})
			_, _ = near.Write([]byte(sent))
			if _, err := near.Read(make([]byte, 1)); err == nil || time.Since(start) != want {
				t.Errorf("%q: %v after %v", sent, err, time.Since(start))
			}
		})
	}
}

func TestAConnectionEndsWithTheServer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		near, far := net.Pipe()
		ctx, stop := context.WithCancel(t.Context())
		start := time.Now()
		go direct().converse(ctx, &dns.Conn{Conn: far})
		stop()
		if _, err := near.Read(make([]byte, 1)); err == nil || time.Since(start) != 0 {
			t.Errorf("%v after %v", err, time.Since(start))
		}
	})
}

func TestASilentUpstreamIsGivenUp(t *testing.T) {
	silent, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer silent.Close()
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
	defer cancel()
	q, start := &query{Msg: *question("far.test.", dns.TypeA), network: "udp"}, time.Now()
	if got := direct().forward(ctx, q, []string{silent.LocalAddr().String()}); got.Rcode != dns.RcodeServerFailure || time.Since(start) >= upstreamTimeout {
		t.Errorf("%v after %v", got, time.Since(start))
	}
}
