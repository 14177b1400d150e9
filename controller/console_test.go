package controller

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/internal/rpc"
	"github.com/weirswitch/weir/internal/statedir"
)

// consoleRig is a controller with its console on loopback.
type consoleRig struct {
	*Controller
	t               *testing.T
	dir, url, token string
	client          *http.Client
}

func newConsoleRig(t *testing.T, address, mode string) *consoleRig {
	r := &consoleRig{t: t, dir: t.TempDir(), client: new(http.Client)}
	r.write("network.yaml", "version: 1\npolicy: main.policy\naddresses: {subnet: 10.0.0.0/24}\nswitches: [s1]\nmiddleboxes: {ids: {at: ['s1:9']}}\n"+
		"hosts: {a: {mac: '02:00:00:00:00:01'}, b: {mac: '02:00:00:00:00:02'}}\n")
	r.write("main.policy", "include \"more.policy\"\n")
	r.write("more.policy", "allow() <= hsrc('a')\n")
	r.write("private", "swordfish\n")
	state, err := os.MkdirTemp("", "weir") // short, for the socket
	r.must(err)
	t.Cleanup(func() { os.RemoveAll(state) })
	core, logs := observer.New(zap.InfoLevel)
	r.Controller, err = Start(context.Background(), Options{File: filepath.Join(r.dir, "network.yaml"), StateDir: state, Listen: "127.0.0.1:0", Enforcement: mode, Console: ConsoleOptions{Address: address}}, zap.New(core))
	r.must(err)
	t.Cleanup(func() { r.must(r.Close()) })
	r.url = fmt.Sprint(logs.FilterMessage("the console is listening").All()[0].ContextMap()["url"])
	r.token, err = rpc.Call(t.Context(), statedir.Socket(state), api.CreateToken, api.TokenRequest{Name: "test", Admin: true, Lifetime: time.Hour})
	r.must(err)
	return r
}

func (r *consoleRig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *consoleRig) write(name, text string) {
	r.must(os.WriteFile(filepath.Join(r.dir, name), []byte(text), 0o600))
}

// overHTTP makes a call, whose status and text must contain want.
func overHTTP[In, Out any](r *consoleRig, route rpc.Route[In, Out], in In, want string) (out Out) {
	r.t.Helper()
	body, _ := json.Marshal(in)
	request, err := http.NewRequestWithContext(r.t.Context(), http.MethodPost, r.url+"/v1/"+string(route), bytes.NewReader(body))
	r.must(err)
	if _, none := any(in).(rpc.None); none {
		request.Method = http.MethodGet
	}
	request.Header.Set("Authorization", "Bearer "+r.token)
	response, err := r.client.Do(request)
	r.must(err)
	defer response.Body.Close()
	body, err = io.ReadAll(response.Body)
	r.must(err)
	if got := response.Status + " " + string(body); !strings.Contains(got, want) || strings.Contains(got, "swordfish") {
		r.t.Fatalf("%s: got %s, want %s", route, got, want)
	} else if response.StatusCode == http.StatusOK {
		r.must(json.Unmarshal(body, &out))
	}
	return out
}

func TestThePolicyIsEditedOnlyWithinItsOwnFiles(t *testing.T) {
	r := newConsoleRig(t, "0", "")
	read := overHTTP(r, api.ShowPolicy, rpc.None{}, `{"name":"more.policy","text":"allow()`)
	edit := func(name, text string) api.PolicyEdit {
		return api.PolicyEdit{Revision: read.Revision, Files: []api.PolicyFile{{Name: name, Text: text}}}
	}
	for _, name := range []string{"network.yaml", "private", "../more.policy"} {
		overHTTP(r, api.SavePolicy, edit(name, ""), "is not one of the policy's files")
	}
	for text, want := range map[string]string{`include "private"`: "cannot include a new file", `include "network.yaml"`: "cannot include a new file", "allow() <= hsrc('c')": "unknown host"} {
		overHTTP(r, api.CheckPolicy, edit("more.policy", text), `"errors":[{"file":"more.policy","line":1`)
		overHTTP(r, api.PreviewPolicy, edit("more.policy", text), want)
		overHTTP(r, api.SavePolicy, edit("more.policy", text), want)
	}
	good, question := edit("more.policy", "allow() <= hsrc('b')\n"), api.ReachQuery{From: "a", To: "b", Service: "tcp/22"}
	overHTTP(r, api.PreviewPolicy, good, `"after":{"action":"deny"`)
	overHTTP(r, api.Reach, question, `"problem":"a is not on the network"`)

	r.write("more.policy", "# by hand\n")
	overHTTP(r, api.SavePolicy, good, "has changed on the controller")
	r.write("more.policy", read.Files[1].Text)

	overHTTP(r, api.SavePolicy, good, "200 OK")
	overHTTP(r, api.Reach, question, `"verdict":{"action":"deny"`)
	overHTTP(r, api.SavePolicy, edit("more.policy", ""), "has changed since it was read")
	if text, _ := os.ReadFile(filepath.Join(r.dir, "more.policy")); string(text) != good.Files[0].Text {
		t.Errorf("the file has %q", text)
	}
}

func TestTheConsoleHasTLSOnANamedAddress(t *testing.T) {
	r := newConsoleRig(t, "127.0.0.1:0", "")
	own, err := r.consoleCertificate()
	r.must(err)
	leaf, err := x509.ParseCertificate(own.Certificate[0])
	if r.must(err); !strings.HasPrefix(r.url, "https://") {
		t.Fatal(r.url)
	}
	roots := x509.NewCertPool()
	roots.AddCert(leaf)
	r.client.Transport = &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS13}}
	overHTTP(r, api.ShowStatus, rpc.None{}, `"switches":1,"connected":0`)
	overHTTP(r, api.ShowBoxes, rpc.None{}, `"healthy":false,"state":"dead","fault":"s1 is not connected"`)
	overHTTP(r, api.ShowUsers, rpc.None{}, "200 OK []")
	overHTTP(r, api.ShowLoad, rpc.None{}, "200 OK []")
	overHTTP(r, api.ShowReplicas, rpc.None{}, "200 OK")
	overHTTP(r, api.Reach, api.ReachQuery{From: "nobody", To: "b"}, `400 Bad Request {"error":"unknown host`)
}

func TestTheConsoleRunsWithoutAPolicy(t *testing.T) {
	r := newConsoleRig(t, "0", "none")
	overHTTP(r, api.ShowStatus, rpc.None{}, `"enforcement":"none"`)
	overHTTP(r, api.ShowBoxes, rpc.None{}, "200 OK []")
	overHTTP(r, api.ShowPolicy, rpc.None{}, `404 Not Found {"error":"the controller has no policy`)
}

func TestTheConsoleRefusesOldVersionsOfTLS(t *testing.T) {
	r := newConsoleRig(t, "127.0.0.1:0", "")
	for version, ok := range map[uint16]bool{tls.VersionTLS12: false, tls.VersionTLS13: true} {
		c, err := tls.Dial("tcp", strings.TrimPrefix(r.url, "https://"), &tls.Config{InsecureSkipVerify: true, MaxVersion: version})
		if err == nil {
			c.Close()
		}
		if (err == nil) != ok {
			t.Errorf("%s gives %v", tls.VersionName(version), err)
		}
	}
}

func TestATokenIsRevokedOverTheSocket(t *testing.T) {
	r := newConsoleRig(t, "0", "")
	_, err := rpc.Call(t.Context(), statedir.Socket(r.options.StateDir), api.RevokeToken, "test")
	r.must(err)
	overHTTP(r, api.ShowStatus, rpc.None{}, "401")
}
