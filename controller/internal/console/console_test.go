package console

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/store"
)

type rig struct {
	*Console
	t             *testing.T
	file          string
	reader, admin string
	reached       int // calls that got to the backend
}

func newRig(t *testing.T) *rig {
	r := &rig{t: t, file: filepath.Join(t.TempDir(), "store")}
	s, err := store.OpenFile(r.file)
	r.must(err)
	t.Cleanup(func() { s.Close() })
	tokens, err := OpenTokens(s)
	r.must(err)
	r.reader, err = tokens.Create(api.TokenRequest{Name: "reader", Lifetime: time.Hour})
	r.must(err)
	r.admin, err = tokens.Create(api.TokenRequest{Name: "admin", Admin: true, Lifetime: time.Hour})
	r.must(err)
	r.Console = New(tokens, http.HandlerFunc(func(http.ResponseWriter, *http.Request) { r.reached++ }), zap.NewNop())
	return r
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

// want makes a request, with headers as name, value pairs.
func (r *rig) want(status int, method, target, token, body string, headers ...string) string {
	r.t.Helper()
	request, w, before := httptest.NewRequest(method, target, strings.NewReader(body)), httptest.NewRecorder(), r.reached
	request.Header.Set("Authorization", "Bearer "+token)
	for pair := range slices.Chunk(headers, 2) {
		request.Header.Set(pair[0], pair[1])
	}
	if r.ServeHTTP(w, request); w.Code != status || status != http.StatusOK && r.reached != before {
		r.t.Errorf("%s %s %v: got %d %s, want %d", method, target, headers, w.Code, w.Body, status)
	}
	if h := w.Header(); h.Get("Content-Security-Policy") != contentPolicy || h.Get("Set-Cookie")+h.Get("Access-Control-Allow-Origin") != "" {
		r.t.Errorf("%s %s has the headers %v", method, target, h)
	}
	return w.Body.String()
}

func TestEveryRouteNeedsItsRightAndThisSite(t *testing.T) {
	r := newRig(t)
	for _, each := range routes {
		method, target := each.method(), "/v1/"+each.name
		r.want(401, method, target, "", "")
		r.want(401, method, target, hashOf(r.admin), "")
		r.want(401, method, target+"?token="+r.admin, "", "", "Cookie", "token="+r.admin)
		r.want(map[bool]int{true: 403, false: 200}[strings.HasPrefix(each.name, "policy/")], method, target, r.reader, "")
		r.want(200, method, target, r.admin, "", "Origin", "http://example.com")
		r.want(200, method, target, r.admin, "", "Sec-Fetch-Site", "same-origin")
		r.want(403, method, target, r.admin, "", "Sec-Fetch-Site", "same-site")
		r.want(403, method, target, r.admin, "", "Origin", "http://other.test")
		r.want(405, http.MethodOptions, target, r.admin, "")
	}
	for _, name := range []string{"enroll", "revoke", "reload", "backup", "token/create", "token/list", "status/../enroll"} {
		r.want(404, http.MethodPost, "/v1/"+name, r.admin, "")
	}
	r.want(413, http.MethodPost, "/v1/who", r.reader, strings.Repeat(" ", maxQuery+1))
	r.want(200, http.MethodGet, "/", "", "")
	r.want(404, http.MethodGet, "/tokens.go", "", "")
	r.want(405, http.MethodPost, "/", "", "")
}

func TestTokensAreHashedAndEnd(t *testing.T) {
	r := newRig(t)
	data, err := os.ReadFile(r.file)
	if r.must(err); bytes.Contains(data, []byte(r.admin)) || !bytes.Contains(data, []byte(hashOf(r.admin))) {
		t.Error("the store must hold the hash, and not the token")
	}
	if got := r.want(200, http.MethodGet, "/v1/whoami", r.admin, ""); !strings.Contains(got, `"name":"admin","admin":true`) || strings.Contains(got, hashOf(r.admin)) {
		t.Error(got)
	}
	if _, ok := r.tokens.find(r.reader, time.Now().Add(2*time.Hour)); ok {
		t.Error("a token outlived its time")
	}
	for _, q := range []api.TokenRequest{{Name: "reader", Lifetime: 1}, {Name: "a b", Lifetime: 1}, {Name: "ageless"}} {
		if _, err := r.tokens.Create(q); err == nil {
			t.Errorf("made %+v", q)
		}
	}
	r.must(r.tokens.Revoke("admin"))
	r.want(401, http.MethodGet, "/v1/status", r.admin, "")
	if list := r.tokens.List(); len(list) != 1 || r.tokens.Revoke("admin") == nil {
		t.Errorf("after revoking: %v", list)
	}
}

func TestTheDescriptionAndTheManualCoverEveryRoute(t *testing.T) {
	r := newRig(t)
	text := r.want(200, http.MethodGet, "/v1/openapi.json", r.reader, "")
	var doc struct {
		Paths      map[string]object
		Components struct {
			Schemas map[string]struct{ Properties map[string]object }
		}
	}
	r.must(json.Unmarshal([]byte(text), &doc))
	manual, err := os.ReadFile("../../../docs/api.md")
	r.must(err)
	for _, each := range routes {
		if doc.Paths["/v1/"+each.name][strings.ToLower(each.method())] == nil || !bytes.Contains(manual, []byte(each.method()+" /v1/"+each.name+"`")) {
			t.Errorf("%s is not described", each.name)
		}
	}
	for _, ref := range regexp.MustCompile(`#/components/schemas/([^"]*)`).FindAllStringSubmatch(text, -1) {
		if doc.Components.Schemas[ref[1]].Properties == nil {
			t.Errorf("there is no schema %s", ref[1])
		}
	}
	for name, value := range map[string]any{"api.Binding": api.Binding{From: time.Now(), Until: time.Now()}, "api.PortLoad": api.PortLoad{}, "api.ReachCase": api.ReachCase{}, "api.Verdict": api.Verdict{}} {
		var fields object
		data, _ := json.Marshal(value)
		r.must(json.Unmarshal(data, &fields))
		properties := doc.Components.Schemas[name].Properties
		for key, v := range fields {
			if _, isText := v.(string); len(properties) != len(fields) || properties[key] == nil || isText != (properties[key]["type"] == "string") {
				t.Errorf("%s.%s is %#v, but described as %v", name, key, v, properties[key])
			}
		}
	}
}

func TestOnlyABearerFromThisSiteGetsIn(t *testing.T) {
	r := newRig(t)
	r.want(401, http.MethodGet, "/v1/status", "", "", "Authorization", "Basic "+r.admin)
	r.want(403, http.MethodGet, "/v1/status", r.admin, "", "Sec-Fetch-Site", "cross-site")
	r.want(403, http.MethodGet, "/v1/status", r.admin, "", "Origin", "https://example.com.other.test")
	r.want(403, http.MethodGet, "/v1/status", r.admin, "", "Origin", "null")
	w := httptest.NewRecorder()
	r.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/", nil))
	for name, want := range map[string]string{
		"X-Content-Type-Options": "nosniff", "Referrer-Policy": "same-origin", "Cache-Control": "no-store", "Content-Security-Policy": "frame-ancestors 'none'",
		"Cross-Origin-Opener-Policy": "same-origin", "Cross-Origin-Resource-Policy": "same-origin",
	} {
		if !strings.Contains(w.Header().Get(name), want) {
			t.Errorf("%s lacks %s", name, want)
		}
	}
}

func TestABodyIsBoundedWhateverLengthItClaims(t *testing.T) {
	r := newRig(t)
	var read int64
	r.backend = http.HandlerFunc(func(_ http.ResponseWriter, q *http.Request) { read, _ = io.Copy(io.Discard, q.Body) })
	body := make([]byte, maxEdit+1)
	for name, limit := range map[string]int64{string(api.Who): maxQuery, string(api.SavePolicy): maxEdit} {
		for claimed, want := range map[int64]int64{-1: limit, limit: limit, limit + 1: 0} {
			request := httptest.NewRequest(http.MethodPost, "/v1/"+name, bytes.NewReader(body))
			request.Header.Set("Authorization", "Bearer "+r.admin)
			request.ContentLength, read = claimed, 0
			if r.ServeHTTP(httptest.NewRecorder(), request); read != want {
				t.Errorf("%s, claiming %d: %d bytes were read", name, claimed, read)
			}
		}
	}
}

func TestCallsAtOnceAreBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		for range maxCalls - 1 {
			r.calls <- struct{}{}
		}
		r.want(200, http.MethodGet, "/v1/status", r.reader, "")
		r.calls <- struct{}{}
		r.want(503, http.MethodGet, "/v1/status", r.reader, "")
	})
}

func TestATokenLastsItsLifetimeAndNoLonger(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		time.Sleep(time.Hour - 1)
		r.want(200, http.MethodGet, "/v1/status", r.admin, "")
		time.Sleep(time.Nanosecond)
		r.want(401, http.MethodGet, "/v1/status", r.admin, "")
		_, err := r.tokens.Create(api.TokenRequest{Name: "admin", Lifetime: time.Hour})
		r.must(err)
		r.want(401, http.MethodGet, "/v1/status", r.admin, "")
	})
}

func TestTokensAreBounded(t *testing.T) {
	r := newRig(t)
	r.must(r.tokens.store.Update(func(tx *store.Tx) error {
		for i := range maxTokens - 3 {
			table.Put(tx, fmt.Sprint(i), new(record))
		}
		return nil
	}))
	for _, c := range []struct {
		name string
		ok   bool
	}{{strings.Repeat("a", 65), false}, {strings.Repeat("a", 64), true}, {"more", false}, {"0", true}} {
		if _, err := r.tokens.Create(api.TokenRequest{Name: c.name, Lifetime: time.Hour}); (err == nil) != c.ok {
			t.Errorf("%s: %v", c.name, err)
		}
	}
}

// callers is a listener at which somebody is always waiting, and says nothing.
type callers struct {
	net.Listener
	accepted atomic.Int64
}

func (l *callers) Accept() (net.Conn, error) {
	if l.accepted.Add(1) > 4*maxConnections {
		return nil, net.ErrClosed
	}
	c, _ := net.Pipe()
	return c, nil
}

func (*callers) Close() error { return nil }

func TestSilentConnectionsAreBoundedAndEnded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := new(callers)
		s := newRig(t).Serve(l, nil).(*http.Server)
		defer s.Close()
		for round := range int64(2) {
			if synctest.Wait(); l.accepted.Load() != (round+1)*maxConnections {
				t.Errorf("%d were accepted by round %d", l.accepted.Load(), round)
			}
			time.Sleep(11 * time.Second)
		}
		if min(s.ReadTimeout, s.WriteTimeout, s.IdleTimeout) <= 0 || max(s.ReadTimeout, s.WriteTimeout, s.IdleTimeout) > time.Minute || s.MaxHeaderBytes != maxHeader {
			t.Error("a request is unbounded")
		}
	})
}
