package portal

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"hash/maphash"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/users"
	"github.com/weirswitch/weir/internal/nstest"
)

func TestPortal(t *testing.T) {
	ip, secret := netip.MustParseAddr("10.0.0.254"), []byte("sixteen bytes or more")
	cert, err := SelfSigned("portal.test", ip, secret)
	if again, _ := SelfSigned("portal.test", ip, secret); err != nil || !cert.Leaf.Equal(again.Leaf) {
		t.Fatal("the certificate does not repeat:", err)
	}
	plain, _ := net.Listen("tcp", "127.0.0.1:0")
	secure, _ := net.Listen("tcp", "127.0.0.1:0")
	var in atomic.Bool
	defer Serve(plain, secure, Config{
		Site: func() Site { return Site{"portal.test", ip, cert} },
		Authenticate: func(_ context.Context, name, password string) (binding.User, error) {
			return binding.User{Name: name}, map[bool]error{false: users.ErrRefused}[password == "right"]
		},
		Login:  func(netip.Addr, binding.User) error { in.Store(true); return nil },
		Logout: func(netip.Addr) error { in.Store(false); return nil },
		Users:  func(netip.Addr) []string { return map[bool][]string{true: {"<ann>"}}[in.Load()] },
	}).Close()
	roots := x509.NewCertPool()
	roots.AddCert(cert.Leaf)
	client := http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, DialContext: func(_ context.Context, _, to string) (net.Conn, error) {
		return net.Dial("tcp", map[bool]net.Listener{true: plain, false: secure}[strings.HasSuffix(to, ":80")].Addr().String())
	}}}
	const site = "https://portal.test"
	try := func(to, form, origin string, status int, want string, loggedIn bool) {
		t.Helper()
		r, _ := http.NewRequest(map[bool]string{true: "GET", false: "POST"}[form == ""], to, strings.NewReader(form))
		r.Header = http.Header{"Content-Type": {"application/x-www-form-urlencoded"}, "Origin": {origin}}
		reply, err := client.Do(r)
		if err != nil {
			t.Fatal(err)
		}
		defer reply.Body.Close()
		body, _ := io.ReadAll(reply.Body)
		if reply.StatusCode != status || !strings.Contains(string(body), want) || in.Load() != loggedIn || reply.Request.URL.Host != "portal.test" {
			t.Fatalf("%s %s: %s, logged in %v\n%s", to, form, reply.Status, in.Load(), body)
		}
	}
	try("http://web.test/a?b", "", site, 200, `name="next" value="http://web.test/a?b"`, false)
	try(site+"/?next=javascript:x", "", site, 200, `name="next" value=""`, false)
	try(site+"/login", "user=ann&password=right", "https://other.test", 403, "", false)
	try(site+"/login", "user=<b>&password=x", site, 403, "&lt;b&gt;", false)
	for range 2 * addressBurst {
		try(site+"/login", "user=ann&password=right&next=http://web.test/", site, 200, `href="http://web.test/"`, true)
	}
	try(site+"/logout", "a", "https://other.test", 403, "", true)
	try(site+"/", "", site, 200, "&lt;ann&gt;", true)
	try(site+"/logout", "a", site, 200, "Log in to", false)
	nstest.Eventually(t, "guesses to be limited", func() bool {
		reply, err := client.PostForm(site+"/login", url.Values{"user": {"ann"}})
		return err == nil && reply.Body.Close() == nil && reply.StatusCode == http.StatusTooManyRequests
	})
}

func TestGuessesAreLimitedByAddressAndByUser(t *testing.T) {
	g, ip := &guesses{seed: maphash.MakeSeed()}, netip.MustParseAddr("10.0.0.1")
	allowed := func(now time.Duration, guess func(i int) (netip.Addr, string)) (n int) {
		for i := range 100 {
			if from, name := guess(i); g.take(from, name, now) == 0 {
				n++
			}
		}
		return n
	}
	oneAddress := func(i int) (netip.Addr, string) { return ip, strconv.Itoa(i) }
	oneUser := func(i int) (netip.Addr, string) {
		return netip.AddrFrom4([4]byte{10, 0, 1, byte(i)}), []string{"ann", "ANN"}[i%2]
	}
	if got := []int{allowed(0, oneAddress), allowed(addressEvery, oneAddress), allowed(time.Hour, oneUser)}; !slices.Equal(got, []int{addressBurst, 1, userBurst}) {
		t.Errorf("allowed %v", got)
	}
}
