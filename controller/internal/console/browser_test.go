package console_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os/exec"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"go.uber.org/zap"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/console"
	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/controller/internal/store"
	"github.com/weirswitch/weir/internal/browsertest"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/rpc"
)

const (
	markup     = `<script>document.title="ran"</script><img src=x>`
	policyText = "layer access\nallow() <= hsrc(h0)\n"
)

// site is the real console in front of a made-up network: a binary tree of
// switches, and hosts of which number i is at switch i.
type site struct {
	url, admin, reader string
	console            *console.Console
	tokens             *console.Tokens
	failed             atomic.Bool // s1 is down, and the controller not ready
	saved              atomic.Pointer[api.PolicyEdit]
}

func succeed(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func answer[Out any](s *rpc.Server, route rpc.Route[rpc.None, Out], out Out) {
	rpc.Handle(s, route, func(rpc.None) (Out, error) { return out, nil })
}

func newSite(t *testing.T, switches, hosts int) *site {
	s, backend := new(site), new(rpc.Server)
	s.offerNetwork(backend, switches, hosts)
	s.offerPolicy(backend)
	db, err := store.OpenFile(filepath.Join(t.TempDir(), "store"))
	succeed(t, err)
	t.Cleanup(func() { succeed(t, db.Close()) })
	s.tokens, err = console.OpenTokens(db)
	succeed(t, err)
	s.admin, err = s.tokens.Create(api.TokenRequest{Name: "admin", Admin: true, Lifetime: time.Hour})
	succeed(t, err)
	s.reader, err = s.tokens.Create(api.TokenRequest{Name: "reader", Lifetime: time.Hour})
	succeed(t, err)
	s.console = console.New(s.tokens, backend, zap.NewNop())
	server := httptest.NewServer(s.console)
	t.Cleanup(func() { succeed(t, server.Config.Close()) }) // without waiting for the browser's connections
	s.url = server.URL
	return s
}

func (s *site) offerNetwork(backend *rpc.Server, switches, hosts int) {
	name := func(i int) string { return fmt.Sprint("s", i%switches) }
	rpc.Handle(backend, api.ShowTopology, func(rpc.None) (all api.Topology, _ error) {
		all.Switches = []api.Switch{{Name: "s0", Enrolled: true, Connected: true}}
		for i := 1; i < switches; i++ {
			up, parent := i != 1 || !s.failed.Load(), name((i-1)/2)
			if all.Switches = append(all.Switches, api.Switch{Name: name(i), Enrolled: true, Connected: up, Parent: parent}); up {
				all.Links = append(all.Links, api.Link{A: api.End{Switch: name(i), Port: 1}, B: api.End{Switch: parent, Port: flow.Port(2 + i%2)}, Tree: true})
			}
		}
		return all, nil
	})
	bindings := make([]api.Binding, hosts)
	for i := range bindings {
		high, low := byte(i>>8), byte(i)
		bindings[i] = api.Binding{MAC: packet.MAC{2, 0, 0, 0, high, low}, Host: fmt.Sprint("h", i), Switch: name(i), Port: 9,
			Addresses: []api.Address{{IP: netip.AddrFrom4([4]byte{10, 1, high, low})}}}
	}
	bindings[0].CallsItself, bindings[1].Users = markup, []api.User{{Name: "ann", Groups: []string{"staff"}}}
	answer(backend, api.ShowBindings, bindings)
	answer(backend, api.ShowLoad, []api.PortLoad{{End: api.End{Switch: "s2", Port: 1}, TxBits: 42e6}})
	answer(backend, api.ShowBoxes, []api.Box{{Name: "ids1", Healthy: true, State: "alive"}, {Name: "ids2", State: "dead", Fault: "its link is down"}})
	rpc.Handle(backend, api.ShowReplicas, func(rpc.None) (api.Replicas, error) {
		return api.Replicas{Ready: !s.failed.Load(), Store: "etcd", Replicas: []api.Replica{{Acting: true}, {Number: 1, Acting: true, Files: "other"}}}, nil
	})
	rpc.Handle(backend, api.SearchJournal, func(q api.JournalQuery) (api.JournalPage, error) {
		switch {
		case q.Text == "broken":
			return api.JournalPage{}, errors.New("the store is away")
		case q.Text != "" || q.Action != "":
			return api.JournalPage{}, nil
		case q.Cursor == "older":
			return api.JournalPage{Entries: []api.JournalEntry{{Action: "unbind", Previous: &bindings[0]}}}, nil
		}
		return api.JournalPage{Next: "older", Entries: []api.JournalEntry{{Time: time.Now(), Action: "allow", Verdict: &api.Verdict{
			SrcHost: "h0", DstHost: "h1", Proto: 6, Src: netip.MustParseAddrPort("10.1.0.0:5000"), Dst: netip.MustParseAddrPort("10.1.0.1:22"), Rule: "main.policy:2",
		}}}}, nil
	})
}

func (s *site) offerPolicy(backend *rpc.Server) {
	allowed := policy.Outcome{Action: policy.Allow, Text: "allow", Rule: &policy.Line{File: "main.policy", Line: 2, Text: "allow() <= hsrc(h0)"}}
	rpc.Handle(backend, api.Reach, func(q api.ReachQuery) (api.Reachable, error) {
		c := api.ReachCase{Case: policy.Case{Source: q.From, Destination: q.To, Traffic: "ip", Verdict: policy.Outcome{Text: "deny"}}}
		if q.From == "h0" {
			c.Verdict, c.Path = allowed, []api.Step{{Kind: "switch", Name: "s0"}, {Kind: "middlebox", Name: "ids1"}, {Kind: "switch", Name: "s1"}}
		}
		return api.Reachable{Cases: []api.ReachCase{c}}, nil
	})
	answer(backend, api.ShowPolicy, api.PolicyFiles{Revision: "first", Files: []api.PolicyFile{{Name: "main.policy", Text: policyText}}})
	always := func(p api.Preview) func(api.PolicyEdit) (api.Preview, error) {
		return func(api.PolicyEdit) (api.Preview, error) { return p, nil }
	}
	rpc.Handle(backend, api.CheckPolicy, always(api.Preview{Report: policy.Report{Errors: []policy.Problem{{File: "main.policy", Line: 3, Column: 1, Message: "unknown host"}}}}))
	rpc.Handle(backend, api.PreviewPolicy, always(api.Preview{Connections: 7, Revoked: 2, Difference: policy.Difference{Changes: []policy.Change{{
		Sources: policy.Ends{Names: []string{"h0"}, Count: 3}, Destinations: policy.Ends{Names: []string{"h1"}, Count: 1}, Before: allowed, After: policy.Outcome{Text: "deny"},
	}}}}))
	rpc.Handle(backend, api.SavePolicy, func(e api.PolicyEdit) (api.PolicyFiles, error) {
		s.saved.Store(&e)
		return api.PolicyFiles{Revision: "second", Files: e.Files}, nil
	})
}

// open loads the page afresh, and signs in unless the token is empty.
func (s *site) open(b browsertest.Tab, view, token string) {
	b.T.Helper()
	b.Do(chromedp.Navigate(s.url + "/weir.svg"))
	b.Wait("(sessionStorage.clear(), true)")
	if b.Do(chromedp.Navigate(s.url + "/#" + view)); token != "" {
		b.Fill("#token", token)
		b.Click("#signin")
	}
}

func TestInChromium(t *testing.T) {
	if _, err := exec.LookPath("chromium"); err != nil {
		t.Skip("needs chromium")
	}
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
	defer cancel()
	ctx, cancel = chromedp.NewExecAllocator(ctx, append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath("chromium"), chromedp.NoSandbox, chromedp.DisableGPU, chromedp.WindowSize(1400, 860), chromedp.WSURLReadTimeout(2*time.Minute),
		chromedp.Flag("disable-component-update", true), chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))...)
	defer cancel()
	ctx, cancel = chromedp.NewContext(ctx)
	defer cancel()
	for _, test := range []struct {
		name string
		run  func(*testing.T, browsertest.Tab, *site)
	}{
		{"nothing shows without a token", withoutToken}, {"other sites are refused", fromAnotherSite}, {"topology", topologyView},
		{"hosts", hostsView}, {"verdicts", verdictsView}, {"reach", reachView}, {"middleboxes", middleboxesView},
		{"journal", journalView}, {"policy", policyView}, {"500 switches and 10,000 hosts", largeNetwork},
	} {
		t.Run(test.name, func(t *testing.T) { test.run(t, browsertest.Tab{T: t, Browser: ctx}, newSite(t, 3, 3)) })
	}
}

func withoutToken(t *testing.T, b browsertest.Tab, s *site) {
	s.open(b, "hosts", "wrong")
	b.Sees("[role=alert]", "weir token create")
	b.Counts("nav, table", 0)
	b.Wait("sessionStorage.length === 0")
	b.Fill("#token", s.reader)
	b.Do(chromedp.KeyEvent("\r"))
	b.Sees("table", "h2")
	b.Do(chromedp.Reload())
	b.Sees("table", "h2")
	b.Click("#signout")
	b.Wait(`sessionStorage.length === 0 && !!document.querySelector("#token")`)

	s.open(b, "verdicts", s.reader)
	b.Sees("table", "h0")
	succeed(t, s.tokens.Revoke("reader"))
	b.Counts("#token", 1)
	b.Counts("nav, table", 0)
}

// The other site even knows the token.
func fromAnotherSite(t *testing.T, b browsertest.Tab, s *site) {
	other := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "<!doctype html><p>") }))
	defer other.Config.Close()
	b.Do(chromedp.Navigate(other.URL))
	b.Wait(`(Promise.allSettled([fetch(%[1]q + "bindings", {headers: {Authorization: %[2]q}}),
		fetch(%[1]q + "policy/save", {method: "POST", body: "{}", headers: {Authorization: %[2]q}}),
		fetch(%[1]q + "policy/save", {method: "POST", body: "{}", mode: "no-cors"}),
	]).then(all => document.body.textContent = all.map(r => r.status)), true)`, s.url+"/v1/", "Bearer "+s.admin)
	b.Sees("body", "rejected,rejected,rejected")
	if refused := s.console.Refused.Load(); refused < 3 || s.saved.Load() != nil {
		t.Errorf("%d requests were refused, and %v was saved", refused, s.saved.Load())
	}
}

func topologyView(_ *testing.T, b browsertest.Tab, s *site) {
	const places = `[...document.querySelectorAll(".switch")].map(e => e.dataset.key + e.getAttribute("transform")).sort().join()`
	s.open(b, "topology", s.reader)
	b.Counts(".link.tree", 2)
	b.Counts(".host", 3)
	b.Sees(".map", "42 Mbit/s")
	b.Sees("#health", "Ready")
	b.Counts(`#health .warn[title*="other files"]`, 1)
	b.Click(".switch[data-key=s1]")
	b.Sees("#details", "connected", "h1", "10.1.0.1")
	b.Click(`.host[data-key$=":00"]`)
	b.Sees("#details", markup)
	b.Wait(`(window.zoom = () => document.querySelector(".map g").getCTM().a, window.before = zoom(), document.querySelector(".map svg").focus(), true)`)
	b.Do(chromedp.KeyEvent("-"))
	b.Wait("zoom() < before")

	b.Wait(`(window.places = %s, window.root = document.querySelector(".root"), true)`, places)
	s.failed.Store(true)
	b.Counts(".switch.down", 1)
	b.Wait("places === %s && root.isConnected", places)
	b.Do(chromedp.Reload())
	b.Sees("#health", "Not ready")
}

func hostsView(_ *testing.T, b browsertest.Tab, s *site) {
	s.open(b, "hosts", s.reader)
	b.Sees("table", markup, "10.1.0.2")
	b.Counts("main script, main img", 0)
	b.Fill("#search", "staff")
	b.Counts("tbody tr", 1)
	b.Sees("table", "ann")
	b.Fill("#filter", "Away")
	b.Sees("main", "No host matches")
}

func verdictsView(_ *testing.T, b browsertest.Tab, s *site) {
	s.open(b, "verdicts", s.reader)
	b.Sees("table", "allow", "tcp/22", "main.policy:2")
	b.Click("table a")
	b.Wait(`(e => e.value.slice(e.selectionStart, e.selectionEnd))(document.querySelector("#text")) === "allow() <= hsrc(h0)"`)
	b.Counts("#text[readonly], #save:disabled, #check:disabled", 3)
}

func reachView(_ *testing.T, b browsertest.Tab, s *site) {
	s.open(b, "reach", s.reader)
	b.Click(`.host[data-key$=":00"]`)
	b.Click(`.host[data-key$=":01"]`)
	b.Sees("#result", "Yes", "allow() <= hsrc(h0)", "ids1")
	b.Counts(".route:not(.bad), .switch.on, .host.on", 5)
	b.Fill("#from", "h2")
	b.Click("#ask")
	b.Sees("#result", "No rule matches")
	b.Counts(".route.bad, .switch.on", 1)
}

func middleboxesView(_ *testing.T, b browsertest.Tab, s *site) {
	s.open(b, "hosts", s.reader)
	b.Sees("table", "h0")
	b.Do(chromedp.KeyEvent("5"))
	b.Sees("main", "1 of 2 healthy")
	b.Sees(".cards > :first-child", "ids2", "dead", "its link is down")
}

func journalView(_ *testing.T, b browsertest.Tab, s *site) {
	s.open(b, "journal", s.reader)
	b.Click("#next")
	b.Sees("table", "unbind", markup)
	b.Counts("#next:disabled", 1)
	b.Click("#previous")
	b.Sees("table", "tcp/22")
	b.Fill("#action", "deny")
	b.Sees("main", "Nothing found")
	b.Fill("#search", "broken")
	b.Click("#go")
	b.Sees("main [role=alert]", "the store is away")
}

func policyView(t *testing.T, b browsertest.Tab, s *site) {
	const edited = policyText + "deny() <= True"
	s.open(b, "policy", s.admin)
	b.Fill("#text", edited)
	b.Sees(".editor pre", "1\n2\n3")
	b.Click("#check")
	b.Sees("#result", "main.policy:3", "unknown host")
	b.Click("#preview")
	b.Sees("#result", "2 of 7 running", "h0 and 2 more → h1")
	b.Click(`nav [href="#hosts"]`) // the draft outlives the view
	b.Sees("table", "h0")
	b.Click(`nav [href="#policy"]`)
	b.Click("#save")
	b.Sees("#result", "Saved")
	if got := s.saved.Load(); got.Revision != "first" || !slices.Equal(got.Files, []api.PolicyFile{{Name: "main.policy", Text: edited}}) {
		t.Errorf("saved %+v", got)
	}
}

func largeNetwork(t *testing.T, b browsertest.Tab, _ *site) {
	s := newSite(t, 500, 10_000)
	s.open(b, "topology", s.reader)
	b.Sees(".figures", "500/500", "10,000")
	b.Counts(".switch", 500)
	b.Fill("#find", "10.1.39.15")
	b.Do(chromedp.KeyEvent("\r"))
	b.Sees("#details", "h9999", "s499")
	b.Wait(`document.querySelectorAll("*").length < 5000`)
	b.Click(`nav [href="#hosts"]`)
	b.Click("#next")
	b.Sees(".pager", "51–100 of 10,000")
	b.Wait(`document.querySelectorAll("*").length < 1000`)
	b.Fill("#search", "h9999")
	b.Counts("tbody tr", 1)
	b.Sees("table", "10.1.39.15")
}
