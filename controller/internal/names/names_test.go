package names

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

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
