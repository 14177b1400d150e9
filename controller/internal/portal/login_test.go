package portal

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"hash/maphash"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/users"
)

// rig is a portal whose handlers are called directly.
type rig struct {
	*portal
	checked          int // passwords
	verdict, storing error
	in               []netip.Addr
}

var visitor = netip.MustParseAddr("192.0.2.1") // as httptest has it

func newRig(t *testing.T) *rig {
	r := new(rig)
	plain, err1 := net.Listen("tcp", "127.0.0.1:0")
	secure, err2 := net.Listen("tcp", "127.0.0.1:0")
	if err := cmp.Or(err1, err2); err != nil {
		t.Fatal(err)
	}
	r.portal = Serve(plain, secure, Config{
		Site: func() Site { return Site{Name: "portal.test", IP: netip.MustParseAddr("10.0.0.254")} },
		Authenticate: func(context.Context, string, string) (binding.User, error) {
			r.checked++
			return binding.User{}, r.verdict
		},
		Login: func(ip netip.Addr, _ binding.User) error { r.in = append(r.in, ip); return r.storing },
		Logout: func(ip netip.Addr) error {
			r.in = slices.DeleteFunc(r.in, func(a netip.Addr) bool { return a == ip })
			return r.storing
		},
		Users: func(netip.Addr) []string { return nil },
	}).(*portal)
	t.Cleanup(func() { r.Close() })
	return r
}

func (r *rig) post(target, form string) *httptest.ResponseRecorder {
	request, w := httptest.NewRequest(http.MethodPost, target, strings.NewReader(form)), httptest.NewRecorder()
	request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	request.Header.Set("X-Forwarded-For", "192.0.2.2")
	server := r.secure
	if request.TLS == nil {
		server = r.plain
	}
	server.Handler.ServeHTTP(w, request)
	return w
}

const loginURL = "https://portal.test/login"

func TestOnlyASoundRequestLogsIn(t *testing.T) {
	for _, c := range []struct {
		target, form string
		verdict      error
		status       int
	}{
		{loginURL, "", nil, http.StatusSeeOther},
		{"https://10.0.0.254/login", "", nil, http.StatusSeeOther},
		{loginURL, strings.Repeat("a", maxRequest), nil, http.StatusSeeOther},
		{loginURL, strings.Repeat("a", maxRequest+1), nil, http.StatusBadRequest},
		{"https://other.test/login", "", nil, http.StatusFound},
		{"http://portal.test/login", "", nil, http.StatusFound},
		{loginURL, "", users.ErrRefused, http.StatusForbidden},
		{loginURL, "", errors.New("the directory is down"), http.StatusServiceUnavailable},
	} {
		r := newRig(t)
		r.verdict = c.verdict
		w := r.post(c.target, c.form)
		if w.Code != c.status || slices.Contains(r.in, visitor) != (c.status == http.StatusSeeOther) {
			t.Errorf("%s with %d bytes and %v: %d, logged in %v", c.target, len(c.form), c.verdict, w.Code, r.in)
		}
		for name, want := range map[string]string{"Content-Security-Policy": "frame-ancestors 'none'", "Cache-Control": "no-store", "X-Content-Type-Options": "nosniff", "Referrer-Policy": "same-origin"} {
			if !strings.Contains(w.Header().Get(name), want) {
				t.Errorf("%s lacks %s", name, want)
			}
		}
	}
}

func TestOnlyARightPasswordIsFree(t *testing.T) {
	for verdict, want := range map[error]int{nil: 2 * userBurst, users.ErrRefused: addressBurst, io.EOF: addressBurst} {
		r := newRig(t)
		r.verdict = verdict
		for range 2 * userBurst {
			r.post(loginURL, "user=ann")
		}
		if r.checked != want {
			t.Errorf("with %v, %d passwords were checked, want %d", verdict, r.checked, want)
		}
	}
}

func TestARightPasswordDoesNotWipeOutWrongOnes(t *testing.T) {
	g := &guesses{seed: maphash.MakeSeed()}
	g.take(visitor, "ann", 0)
	g.take(visitor, "ann", 0)
	g.refund(visitor, "ann")
	if address, user := g.buckets(visitor, "ann"); *address != addressEvery || *user != userEvery {
		t.Errorf("the charges are %v and %v", *address, *user)
	}
}

func TestSpacesGiveAUserNoFreshAllowance(t *testing.T) {
	r := newRig(t)
	_, user := r.guesses.buckets(visitor, "ann")
	*user = time.Hour
	if w := r.post(loginURL, "user=+ann+"); w.Code != http.StatusTooManyRequests {
		t.Error(w.Code)
	}
}

func TestLoginsAtOnceAreBounded(t *testing.T) {
	r := newRig(t)
	for range maxLogins - 1 {
		r.logins <- struct{}{}
	}
	if r.post(loginURL, ""); r.checked != 1 || len(r.logins) != maxLogins-1 {
		t.Fatal("the last place was not taken and given back")
	}
	r.logins <- struct{}{}
	if w := r.post(loginURL, ""); w.Code != http.StatusServiceUnavailable || r.checked != 1 {
		t.Errorf("one more gives %d", w.Code)
	}
}

func TestWhatWasNotStoredIsNotReportedAsDone(t *testing.T) {
	r := newRig(t)
	r.storing = io.EOF
	for _, target := range []string{loginURL, "https://portal.test/logout"} {
		if w := r.post(target, ""); w.Code != http.StatusServiceUnavailable {
			t.Errorf("%s gives %d", target, w.Code)
		}
	}
	if len(r.in) != 0 {
		t.Error("the logout was not for the visitor's address")
	}
}

func TestOnlyWebAddressesAreOffered(t *testing.T) {
	longest := "http://a/" + strings.Repeat("x", maxNext-len("http://a/"))
	for text, fit := range map[string]bool{"https://a/": true, longest: true, longest + "x": false, "ftp://a/": false, "//a/": false, "http:a": false, "http://bank@a/": false, "http://a/%": false} {
		if (link(text) != "") != fit || (home(text) != "/") != fit {
			t.Errorf("%.20s: want %v", text, fit)
		}
	}
	if to := newRig(t).post(loginURL, "next=http://a/").Header().Get("Location"); !strings.HasPrefix(to, "/?") {
		t.Errorf("a login leads to %s", to)
	}
}

func TestSlowAndLongRequestsAreCutOff(t *testing.T) {
	r := newRig(t)
	for _, s := range []*http.Server{r.plain, r.secure} {
		if min(s.ReadTimeout, s.WriteTimeout, s.IdleTimeout) <= 0 || max(s.ReadTimeout, s.WriteTimeout, s.IdleTimeout) > time.Minute || s.MaxHeaderBytes != maxRequest {
			t.Error(s.ReadTimeout, s.WriteTimeout, s.IdleTimeout, s.MaxHeaderBytes)
		}
	}
}

func TestTheKeyComesFromALongSecret(t *testing.T) {
	_, short := SelfSigned("a", visitor, make([]byte, 15))
	a, err1 := SelfSigned("a", visitor, make([]byte, 16))
	b, err2 := SelfSigned("a", visitor, bytes.Repeat([]byte{1}, 16))
	if short == nil || err1 != nil || err2 != nil {
		t.Fatal(short, err1, err2)
	}
	if bytes.Equal(a.Leaf.RawSubjectPublicKeyInfo, b.Leaf.RawSubjectPublicKeyInfo) {
		t.Error("two secrets give one key")
	}
}

func TestAnHourAllowsFewGuesses(t *testing.T) {
	g, byAddress, byUser := &guesses{seed: maphash.MakeSeed()}, 0, 0
	for second := range 3600 {
		if g.take(visitor, strconv.Itoa(second), time.Duration(second)*time.Second) == 0 {
			byAddress++
		}
	}
	for second := range 3600 {
		if g.take(netip.AddrFrom4([4]byte{10, 0, byte(second >> 8), byte(second)}), "ann", 2*time.Hour+time.Duration(second)*time.Second) == 0 {
			byUser++
		}
	}
	if byAddress != 124 || byUser != 254 {
		t.Errorf("%d from one address, and %d for one user", byAddress, byUser)
	}
}

func TestOldVersionsOfTLSAreRefused(t *testing.T) {
	plain, err1 := net.Listen("tcp", "127.0.0.1:0")
	secure, err2 := net.Listen("tcp", "127.0.0.1:0")
	cert, err3 := SelfSigned("portal.test", visitor, make([]byte, 16))
	if err := cmp.Or(err1, err2, err3); err != nil {
		t.Fatal(err)
	}
	defer Serve(plain, secure, Config{Site: func() Site { return Site{Certificate: cert} }}).Close()
	for version, ok := range map[uint16]bool{tls.VersionTLS11: false, tls.VersionTLS12: true} {
		c, err := tls.Dial("tcp", secure.Addr().String(), &tls.Config{InsecureSkipVerify: true, MinVersion: version, MaxVersion: version})
		if err == nil {
			c.Close()
		}
		if (err == nil) != ok {
			t.Errorf("%s gives %v", tls.VersionName(version), err)
		}
	}
}

func TestALogoutIsAPost(t *testing.T) {
	r := newRig(t)
	r.post(loginURL, "")
	for _, target := range []string{"https://portal.test/logout", loginURL + "?user=ann&password=a"} {
		r.secure.Handler.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, target, nil))
	}
	if len(r.in) != 1 || r.checked != 1 {
		t.Errorf("after two links, %v are logged in", r.in)
	}
}
