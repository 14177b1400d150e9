package e2e

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/testbed"
)

// dhclientScript sets the address, and resolv.conf, which is the lab host's own.
const dhclientScript = `#!/bin/sh
[ "$reason" = BOUND ] || exit 0
ip address add "$new_ip_address/$new_subnet_mask" dev "$interface"
printf 'search %s\nnameserver %s\n' "$new_domain_name" "$new_domain_name_servers" >/etc/resolv.conf
`

// refused runs a command that must fail, and returns what it printed.
func (l lab) refused(node, command string) string {
	l.t.Helper()
	return l.sh(node, "! "+command+" 2>&1")
}

func TestOfficeWithRealPrograms(t *testing.T) {
	begin(t)
	network, err := filepath.Abs("../examples/office/network.yaml")
	must(t, err)
	l := up(t, `
controller: {uplinks: s1, network: %q}
switches: {s1: {}, s2: {}, s3: {}, s4: {}}
hosts:
  desk: {mac: "02:00:00:00:00:01"}
  laptop: {mac: "02:00:00:00:00:02"}
  web: {mac: "02:00:00:00:00:03", services: http 80}
  printer: {mac: "02:00:00:00:00:04", services: http 80}
  stranger: {mac: "02:00:00:00:00:66"}
links: [desk s1, laptop s1, stranger s1, web s4, printer s4, s1 s2, s1 s3, s2 s4, s3 s4]
`, network)
	script := writeFile(t, "script", dhclientScript)
	must(t, os.Chmod(script, 0o700))
	config := writeFile(t, "config", "initial-interval 1;\nbackoff-cutoff 2;\n")
	for _, host := range []string{"stranger", "desk", "laptop", "web", "printer"} {
		l.sh(host, fmt.Sprintf("dhclient -d -sf %s -cf %s -lf $WEIR_STATE_DIR/leases --no-pid eth0 >>$WEIR_STATE_DIR/log 2>&1 &", script, config))
	}
	l.do(
		"web runs ip -4 address => 10.0.0.10/24", "printer runs ip -4 address => 10.0.0.11/24",
		"desk runs cat /etc/resolv.conf => 10.0.0.254", "laptop runs cat /etc/resolv.conf => 10.0.0.254",
		"desk runs ping -c 1 -W 1 printer", "desk runs ping -c 1 -W 1 laptop",
		"desk runs curl -sS --noproxy '*' -m 2 http://printer/ => printer",
		"laptop runs curl -sS --noproxy '*' -m 2 http://web/ => web",
		"laptop runs dig +short web.weir.internal => 10.0.0.10",
		"laptop runs dig +short +tcp -x 10.0.0.11 => printer.weir.internal",
		"controller runs weir show journal --action deny => unregistered",
	)
	l.refused("laptop", "ping -c 1 -W 0.3 10.0.0.10")
	l.refused("laptop", "curl --noproxy '*' -m 0.3 http://10.0.0.11/")
	l.refused("web", "ping -c 1 -W 0.3 10.0.0.11")
	if address, err := l.Node("stranger").Address(false); err == nil {
		t.Errorf("the stranger was leased %v", address)
	}

	// The journal still knows where the printer was after it has gone.
	then := time.Now().Truncate(time.Second).Add(time.Second).UTC()
	time.Sleep(time.Until(then))
	l.do("link s4 printer down", "controller runs weir who 10.0.0.11 => away")
	wantText(t, l.sh("controller", "weir who 10.0.0.11 --at "+then.Format(time.RFC3339)), "02:00:00:00:00:04", "s4:printer")
	question := "dig TXT 10.0.0.11.at-" + then.Format("20060102-150405") + ".who.weir.internal"
	l.do("desk runs "+question+" => host=printer mac=02:00:00:00:00:04 port=s4:", "laptop runs "+question+" => REFUSED")
}

func TestLinkFailureUnderTraffic(t *testing.T) {
	begin(t)
	l := example(t, "office")
	flow := l.startTalk("desk", "web", 7000)
	// Without the controller, only the switches' backups can save the flow.
	middle := l.middleSwitch()
	l.do("kill controller", "link s4 "+middle+" down")
	flow.await(t)
	l.do("link s4 "+middle+" up", "start controller", "topology matches")
	for _, link := range []string{"s1 s2", "s1 s3"} {
		l.do("link " + link + " down")
		flow.await(t)
		l.do("laptop reaches web http 80", "link "+link+" up", "topology matches")
	}
}

// middleSwitch is the side of the office's diamond that its UDP flow takes.
func (l lab) middleSwitch() string {
	l.t.Helper()
	for _, c := range show[[]api.Connection](l, "controller", "connections") {
		if c.Proto == packet.ProtoUDP && len(c.Path) == 3 {
			return c.Path[1]
		}
	}
	l.t.Fatal("no UDP flow crosses the diamond")
	return ""
}

func TestControllerKilled(t *testing.T) {
	begin(t)
	l := policed(t, "allow() <= hsrc(a)\nallow() <= hsrc(c)\n", `  e: {mac: "02:00:00:00:00:05"}`,
		`  e: {mac: "02:00:00:00:00:05", dhcp: true}`, "e s2")
	leased, err := l.Node("e").Address(false)
	must(t, err)
	kept, doomed := l.startTalk("a", "e", 7000), l.startTalk("c", "d", 7000)
	stop := background(t, func(ctx context.Context) {
		if !kept.passes(testbed.DefaultPatience) {
			t.Errorf("datagram %d of an allowed flow was lost", kept.sent)
			<-ctx.Done()
		}
		time.Sleep(time.Millisecond)
	})
	l.do("kill controller")
	doomed.await(t)
	l.edit("policy", "allow() <= hsrc(c)", "")
	l.do("start controller")
	wantText(t, l.sh("controller", "weir show bindings"), leased.String())
	l.do("topology matches", "controller runs weir show connections => "+leased.String()+":7000")
	nstest.Eventually(t, "the denied flow to be swept", doomed.stopped)
	l.do("a reaches e tcp 80", "c cannot reach d ping")
	stop()
	doomed.wantStopped(t, "after the sweep")
	kept.back().await(t)
}

func TestRestartWaitsForAMissingSwitch(t *testing.T) {
	begin(t)
	l := policed(t, "allow() <= hsrc(a)\nallow() <= hsrc(c)\n", "", "", "")
	kept, doomed := l.startTalk("a", "b", 7000), l.startTalk("c", "a", 7001)
	l.do("kill controller")
	l.Node("s2").Signal(syscall.SIGSTOP)
	l.edit("policy", "allow() <= hsrc(c)", "")
	l.do("start controller")
	nstest.Eventually(t, "the denied flow to be swept", doomed.stopped)
	l.do("kill controller") // so that only the old rules can carry the other
	l.Node("s2").Signal(syscall.SIGCONT)
	kept.await(t)
}
