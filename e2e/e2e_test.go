// Package e2e tests the weir binary as its users meet it, in labs. This file
// has what all the tests share.
package e2e

import (
	"cmp"
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/weirswitch/weir/testbed"
)

// weir is the binary under test: $WEIR, or one built from this tree.
var weir = os.Getenv("WEIR")

func TestMain(m *testing.M) {
	flag.Parse()
	if os.Geteuid() != 0 {
		os.Exit(m.Run())
	}
	if err := withScratch(m); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func withScratch(m *testing.M) error {
	scratch, err := os.MkdirTemp("", "weir")
	if err != nil {
		return err
	}
	defer os.RemoveAll(scratch)
	if weir == "" {
		weir = filepath.Join(scratch, "weir")
		build := exec.Command("go", "build", "-buildvcs=false", "-o", weir, "../cmd/weir")
		if output, err := build.CombinedOutput(); err != nil {
			return fmt.Errorf("building weir: %w\n%s", err, output)
		}
	}
	// Labs mostly wait, so run more of them than there are cores, unless told.
	told := false
	flag.Visit(func(f *flag.Flag) { told = told || f.Name == "test.parallel" })
	if !told {
		err = flag.Set("test.parallel", "4")
	}
	if err = cmp.Or(err, os.Setenv("WEIR_LAB_DIR", scratch)); err == nil {
		m.Run()
	}
	return err
}

// begin starts every test: it skips without root, and runs in parallel.
func begin(t *testing.T) {
	t.Helper()
	needRoot(t)
	t.Parallel()
}

func needRoot(t testing.TB) {
	t.Helper()
	if os.Geteuid() != 0 {
		t.Skip("needs root, to make namespaces")
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantText(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("no %q in:\n%s", part, text)
		}
	}
}

// writeFile returns the path of a new temporary file.
func writeFile(t testing.TB, name, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	must(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// run runs weir outside any lab, and returns all it printed and its status.
func run(t testing.TB, args ...string) (string, int) {
	t.Helper()
	command := exec.Command(weir, args...)
	output, err := command.CombinedOutput()
	if command.ProcessState == nil {
		t.Fatal(err)
	}
	return string(output), command.ProcessState.ExitCode()
}

// lab is a private lab whose methods end the test if they fail.
type lab struct {
	*testbed.Lab
	t testing.TB
}

// up builds a lab from the text of its file, less the version. If the test
// fails, it prints the nodes' logs.
func up(t testing.TB, format string, args ...any) lab {
	t.Helper()
	file, err := testbed.Parse("lab.yaml", "version: 1\n"+fmt.Sprintf(format, args...))
	must(t, err)
	return upFile(t, file)
}

func upFile(t testing.TB, file *testbed.File) lab {
	t.Helper()
	built, err := testbed.Up(t.Context(), file, testbed.Options{Weir: weir})
	must(t, err)
	t.Cleanup(func() {
		for _, node := range built.Nodes() {
			if log := node.Log(); t.Failed() && log != "" {
				t.Logf("log of %s:\n%s", node.Name(), log)
			}
		}
		built.Close()
	})
	return lab{built, t}
}

// do runs steps.
func (l lab) do(lines ...string) {
	l.t.Helper()
	must(l.t, l.Do(l.t.Context(), lines...))
}

// sh runs a shell command in a node, and returns its standard output.
func (l lab) sh(node, command string) string {
	l.t.Helper()
	output, err := l.Node(node).Output(l.t.Context(), "sh", "-c", command)
	if err != nil {
		l.t.Fatalf("%s: %s: %v", node, command, err)
	}
	return output
}

// show decodes `weir show WHAT --json`.
func show[T any](l lab, node, what string) (result T) {
	l.t.Helper()
	must(l.t, json.Unmarshal([]byte(l.sh(node, "weir show "+what+" --json")), &result))
	return result
}

type portStatus struct {
	Number     int    `json:"number"`
	Name       string `json:"name"`
	Up         bool   `json:"up"`
	Backend    string `json:"backend"`
	KernelPath bool   `json:"kernel_path"`
	RxDropped  uint64 `json:"rx_dropped"`
}

// port returns a port's status, which is zero if the switch lacks it.
func (l lab) port(node, name string) portStatus {
	l.t.Helper()
	for _, port := range show[[]portStatus](l, node, "ports") {
		if port.Name == name {
			return port
		}
	}
	return portStatus{}
}

type switchStats struct {
	KernelPackets  uint64            `json:"kernel_packets"`
	WorkerPackets  uint64            `json:"worker_packets"`
	Drops          map[string]uint64 `json:"drops"`
	Buffers        int               `json:"buffers"`
	MissingBuffers int               `json:"missing_buffers"`
}

func (l lab) stats(node string) switchStats {
	l.t.Helper()
	return show[switchStats](l, node, "stats")
}

// get fetches a page from an IP address and port as seen from inside a node.
func (l lab) get(node, url string) string {
	l.t.Helper()
	client := http.Client{Timeout: testbed.DefaultPatience, Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(ctx context.Context, network, address string) (conn net.Conn, err error) {
			err = l.Node(node).Enter(func() (err error) {
				conn, err = new(net.Dialer).DialContext(ctx, network, address)
				return err
			})
			return conn, err
		},
	}}
	response, err := client.Get(url)
	must(l.t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	must(l.t, err)
	return string(body)
}

// transfer sends so many bytes over TCP to an address of another node's.
func (l lab) transfer(from, to, address string, size int64) {
	l.t.Helper()
	var server net.Listener
	must(l.t, l.Node(to).Enter(func() (err error) { server, err = net.Listen("tcp", address); return err }))
	defer server.Close()
	var client net.Conn
	must(l.t, l.Node(from).Enter(func() (err error) { client, err = net.DialTimeout("tcp", address, testbed.DefaultPatience); return err }))
	defer client.Close()
	accepted, err := server.Accept()
	must(l.t, err)
	defer accepted.Close()
	go func() { _, _ = client.Write(make([]byte, size)) }() // a failure shows at the reader
	must(l.t, accepted.SetReadDeadline(time.Now().Add(testbed.DefaultPatience)))
	_, err = io.CopyN(io.Discard, accepted, size)
	must(l.t, err)
}
