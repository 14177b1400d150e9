package e2e

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	rawsocket "github.com/mdlayher/packet"
	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/internal/identity"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/testbed"
)

// This file has what the tests of networks with a controller share.

const (
	metricsPort = "9100"
	// member are the flags of a small switch that tests can question and give rules.
	member = "--flows 4096 --metrics " + metricsPort + " --listen ptcp:6634"
)

// duo has the root s1, s2 behind it, and hosts on the first two ports of s2.
const duo = `
controller: {uplinks: s1}
switches:
  s1: {flags: "` + member + `"}
  s2: {flags: "` + member + `"}
hosts:
  a: {}
  b: {}
links: [a s2, b s2, s1 s2]
`

func (l lab) joinPath(node string) string { return filepath.Join(l.Node(node).StateDir(), "join") }

// enroll gives a stopped switch a new identity, and tells when that expires.
func (l lab) enroll(node string, life time.Duration) time.Time {
	l.t.Helper()
	l.sh("controller", fmt.Sprintf("weir enroll %s --lifetime %v -o %s", node, life, l.joinPath(node)))
	credentials, err := identity.ReadJoinFile(l.joinPath(node))
	must(l.t, err)
	return credentials.Expires
}

// enrollWith gives a stopped switch an identity from another authority.
func (l lab) enrollWith(authority *identity.Authority, node string) *identity.Credentials {
	l.t.Helper()
	credentials, err := authority.Enroll(node, time.Now(), time.Hour)
	must(l.t, err)
	must(l.t, os.WriteFile(l.joinPath(node), credentials.JoinFile(), 0o600))
	return credentials
}

func newAuthority(t testing.TB) *identity.Authority {
	t.Helper()
	authority, err := identity.NewAuthority()
	must(t, err)
	return authority
}

func (l lab) topology() testbed.Topology {
	l.t.Helper()
	topology, err := l.Topology(l.t.Context())
	must(l.t, err)
	return topology
}

// awaitParent waits until a switch is connected by way of another.
func (l lab) awaitParent(name, parent string) {
	l.t.Helper()
	nstest.Eventually(l.t, name+" is connected through "+parent, func() bool {
		m := l.topology().Member(name)
		return m.Connected && m.Parent == parent
	})
}

// metric sums the series of a node whose names, with their labels, start with prefix.
func (l lab) metric(node, prefix string) (sum float64) {
	l.t.Helper()
	for line := range strings.Lines(l.get(node, "http://127.0.0.1:"+metricsPort+"/metrics")) {
		if strings.HasPrefix(line, prefix) {
			value, err := strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndexByte(line, ' '):]), 64)
			must(l.t, err)
			sum += value
		}
	}
	return sum
}

// awaitRefusal waits until a node has counted something and logged the text.
func (l lab) awaitRefusal(node, metric, text string) {
	l.t.Helper()
	nstest.Eventually(l.t, node+" counts "+metric, func() bool { return l.metric(node, metric) > 0 })
	nstest.Eventually(l.t, node+" logs "+text, func() bool { return strings.Contains(l.Node(node).Log(), text) })
}

func (l lab) addRules(node string, rules ...string) {
	l.t.Helper()
	for _, rule := range rules {
		l.sh(node, "ovs-ofctl -O OpenFlow13 add-flow tcp:127.0.0.1:6634 "+rule)
	}
}

func (l lab) rules(node string) string {
	l.t.Helper()
	return l.sh(node, "ovs-ofctl -O OpenFlow13 --no-stats --no-names dump-flows tcp:127.0.0.1:6634")
}

// background repeats work until the result is called, or the test ends.
func background(t testing.TB, work func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var group sync.WaitGroup
	group.Go(func() {
		for ctx.Err() == nil {
			work(ctx)
		}
	})
	stop = func() { cancel(); group.Wait() }
	t.Cleanup(stop)
	return stop
}

// tap records the frames that pass an interface from now on, up to a limit.
func (l lab) tap(node, device string) (frames func() [][]byte) {
	l.t.Helper()
	const limit = 10000
	var conn *rawsocket.Conn
	must(l.t, l.Node(node).Enter(func() error {
		link, err := net.InterfaceByName(device)
		if err == nil {
			conn, err = rawsocket.Listen(link, rawsocket.Raw, unix.ETH_P_ALL, nil)
		}
		return err
	}))
	l.t.Cleanup(func() { conn.Close() })
	var mu sync.Mutex
	var all [][]byte
	go func() {
		buffer := make([]byte, 2048)
		for range limit {
			n, _, err := conn.ReadFrom(buffer)
			if err != nil {
				return
			}
			mu.Lock()
			all = append(all, bytes.Clone(buffer[:n]))
			mu.Unlock()
		}
	}()
	return func() [][]byte {
		mu.Lock()
		defer mu.Unlock()
		return slices.Clone(all)
	}
}
