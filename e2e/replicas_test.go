package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

const (
	staleAfter = 2 * time.Second
	soonStale  = "stale-after: 2s"
	poolSize   = 20
	// Tests revoke the first rule, and keep the second.
	twoPorts = "allow() <= hsrc(a) ^ tpdst(\"udp/7000\")\nallow() <= hsrc(a) ^ tpdst(\"udp/8000\")\n"
)

var (
	replicaNodes = []string{"controller0", "controller1", "controller2"}
	etcdNodes    = []string{"etcd0", "etcd1", "etcd2"}
)

// replicated builds a lab with a on s1, b on s2, and a small pool for guests.
// With no replicas it has one controller with its embedded store.
func replicated(t *testing.T, replicas int, settings string) lab {
	t.Helper()
	network := fmt.Sprintf(`version: 1
policy: policy
%s
switches: [s1, s2]
guests: true
addresses: {subnet: 10.0.0.0/24, pool: 10.0.0.101-10.0.0.%d}
hosts:
  a: {mac: "02:00:00:00:00:01", ip: 10.0.0.1}
  b: {mac: "02:00:00:00:00:02", ip: 10.0.0.2}
`, settings, 100+poolSize)
	return up(t, `
controller: {uplinks: s1, replicas: %d, config: %q, files: {policy: %q}}
switches: {s1: {flags: --flows 4096}, s2: {flags: --flows 4096}}
hosts: {a: {addresses: 10.0.0.1/24}, b: {addresses: 10.0.0.2/24}}
links: [a s1, b s2, s1 s2]
`, replicas, network, twoPorts)
}

// each runs a step for each node.
func (l lab) each(format string, nodes []string) {
	l.t.Helper()
	for _, node := range nodes {
		l.do(fmt.Sprintf(format, node))
	}
}

func replicasBut(node string) []string {
	return slices.DeleteFunc(slices.Clone(replicaNodes), func(other string) bool { return other == node })
}

func (l lab) serving(host string) string {
	l.t.Helper()
	node, err := l.Serving(l.t.Context(), host)
	must(l.t, err)
	return node.Name()
}

// revokeAt moves the permission for port 7000 to port 9000, by way of one replica.
func (l lab) revokeAt(replica string) {
	l.t.Helper()
	l.sh(replica, "sed -i s/7000/9000/ policy")
	// A busy machine can make a replica stale for a moment.
	l.do(replica + " runs weir reload && echo done => done")
}

// crowd is made-up guests behind one host's port, who ask until they have leases.
type crowd struct {
	mu      sync.Mutex
	asking  []packet.MAC
	offered map[packet.MAC]netip.Addr
	acks    map[lease]bool
}

type lease struct {
	mac packet.MAC
	ip  netip.Addr
}

func (l lab) newCrowd(host string) *crowd {
	c := &crowd{offered: map[packet.MAC]netip.Addr{}, acks: map[lease]bool{}}
	frames, read := l.tap(host, "eth0"), 0
	background(l.t, func(context.Context) {
		heard := frames()
		if err := l.Node(host).Send(c.turn(heard[read:])...); err != nil {
			l.t.Error(err)
		}
		read = len(heard)
		time.Sleep(100 * time.Millisecond) // within the limit on broadcasts
	})
	return c
}

// turn takes the server's answers, and returns the guests' next messages.
func (c *crowd) turn(heard [][]byte) (frames [][]byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, frame := range heard {
		m, err := dhcpv4.FromBytes(frame[min(len(frame), packet.EthernetLen+packet.IPv4Len+packet.UDPLen):])
		if err != nil || m.OpCode != dhcpv4.OpcodeBootReply {
			continue
		}
		mac, ip := packet.MAC(m.ClientHWAddr), netip.AddrFrom4([4]byte(m.YourIPAddr.To4()))
		delete(c.offered, mac)
		if m.MessageType() == dhcpv4.MessageTypeOffer {
			c.offered[mac] = ip
		} else if m.MessageType() == dhcpv4.MessageTypeAck {
			c.acks[lease{mac, ip}] = true
			c.asking = slices.DeleteFunc(c.asking, func(other packet.MAC) bool { return other == mac })
		}
	}
	for _, mac := range c.asking {
		// All want the same address at first, so that the replicas compete for it.
		kind, ip := dhcpv4.MessageTypeDiscover, packettest.IP(101+len(c.acks)%poolSize)
		if offer, ok := c.offered[mac]; ok {
			kind, ip = dhcpv4.MessageTypeRequest, offer
		}
		m, _ := dhcpv4.New(dhcpv4.WithHwAddr(mac[:]), dhcpv4.WithMessageType(kind), dhcpv4.WithOption(dhcpv4.OptRequestedIPAddress(ip.AsSlice())))
		frames = append(frames, packet.Spec{DstMAC: packet.Broadcast, SrcMAC: mac, Src: netip.IPv4Unspecified(), Dst: netip.MustParseAddr("255.255.255.255"),
			Proto: packet.ProtoUDP, SrcPort: dhcpv4.ClientPort, DstPort: dhcpv4.ServerPort, Payload: m.ToBytes()}.Frame())
	}
	return frames
}

// add brings in packettest's hosts from first on.
func (c *crowd) add(first, count int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for n := range count {
		c.asking = append(c.asking, packettest.MAC(first+n))
	}
}

// leases are all that the crowds were ever acknowledged.
func leases(crowds ...*crowd) (all []lease) {
	for _, c := range crowds {
		c.mu.Lock()
		for each := range c.acks {
			all = append(all, each)
		}
		c.mu.Unlock()
	}
	return all
}

func (l lab) awaitLeases(count int, crowds ...*crowd) {
	l.t.Helper()
	nstest.Eventually(l.t, fmt.Sprint(count, " leases"), func() bool { return len(leases(crowds...)) >= count })
}

// awaitKept waits until a controller has all these leases.
func (l lab) awaitKept(node string, all []lease) {
	l.t.Helper()
	nstest.Eventually(l.t, node+" to have every acknowledged lease", func() bool {
		kept := map[lease]bool{}
		for _, b := range show[[]api.Binding](l, node, "bindings") {
			for _, a := range b.Addresses {
				kept[lease{b.MAC, a.IP}] = true
			}
		}
		return !slices.ContainsFunc(all, func(each lease) bool { return !kept[each] })
	})
}

func TestReplicasNeitherRepeatNorLoseALease(t *testing.T) {
	begin(t)
	l := replicated(t, 3, soonStale)
	crowds := []*crowd{l.newCrowd("a"), l.newCrowd("b")}
	random := rand.New(rand.NewPCG(10, 1))
	// Each round harms one replica and one member of etcd.
	harms := [][2]string{{"kill %s", "start %s"}, {"link %s management cut", "link %s management mend"}}
	for round := range 4 {
		replica, store := replicaNodes[random.IntN(3)], etcdNodes[random.IntN(3)]
		first, second := harms[round%2], harms[round/2]
		for i, c := range crowds {
			c.add(1000*(i+1)+10*round, 2)
		}
		time.Sleep(time.Duration(random.IntN(200)) * time.Millisecond)
		t.Logf(first[0]+", "+second[0], replica, store)
		l.do(fmt.Sprintf(first[0], replica), fmt.Sprintf(second[0], store))
		l.awaitLeases(4*(round+1), crowds...)
		l.do(fmt.Sprintf(second[1], store), fmt.Sprintf(first[1], replica))
	}
	// More guests come than there are addresses left, and then everything crashes.
	for i, c := range crowds {
		c.add(1000*(i+1)+100, 5)
	}
	l.awaitLeases(poolSize, crowds...)
	everything := slices.Concat(etcdNodes, replicaNodes)
	l.each("kill %s", everything)
	l.each("start %s", everything)
	l.do("topology matches")
	for _, node := range replicaNodes {
		l.awaitKept(node, leases(crowds...))
	}
	holders := map[netip.Addr]packet.MAC{}
	for _, each := range leases(crowds...) {
		if other, taken := holders[each.ip]; taken {
			t.Errorf("%v was leased to %v and to %v", each.ip, other, each.mac)
		}
		holders[each.ip] = each.mac
	}
}

func TestReplicaWithoutTheStoreGrantsNothing(t *testing.T) {
	begin(t)
	l := replicated(t, 3, soonStale)
	running, guests := l.startTalk("a", "b", 7000), l.newCrowd("a")
	// The switches are left with one replica, and that one without etcd.
	lonely := l.serving("a")
	l.each("link s1 %s cut", replicasBut(lonely))
	l.each("link "+lonely+" %s cut", etcdNodes)
	guests.add(1000, 2)
	// This replica cannot reach the switches, so it may rightly say that the change is not in force.
	l.sh(replicasBut(lonely)[0], "sed -i s/7000/9000/ policy")
	l.do(replicasBut(lonely)[0] + " runs weir reload 2>&1 && echo accepted || true => accepted")
	time.Sleep(staleAfter)

	saw := l.watch("b")
	forbidden := datagram(1, 2, 7000, "revoked").Frame()
	for range 5 {
		must(t, l.Node("a").Send(forbidden))
		time.Sleep(silence)
	}
	if got := leases(guests); len(got) > 0 {
		t.Errorf("a replica without the store leased %v", got)
	}

	l.each("link "+lonely+" %s mend", etcdNodes)
	l.sendUntil("a", "the new permission to be granted", func() bool { return saw("granted") }, forbidden, datagram(1, 2, 9000, "granted").Frame())
	if saw("revoked") {
		t.Error("a revoked permission was granted after the bound")
	}
	nstest.Eventually(t, "the running flow to stop", running.stopped)
	l.awaitLeases(2, guests)
}

func TestFlowsOutliveTheirReplica(t *testing.T) {
	begin(t)
	l := replicated(t, 3, "")
	revoked, kept := l.startTalk("a", "b", 7000), l.startTalk("a", "b", 8000)
	owner := l.serving("a")
	l.do("kill " + owner)
	// Across the takeover, which begins after 1.4 s of silence, no datagram is sent twice.
	for range 25 {
		if !revoked.passes(30 * time.Second) {
			t.Fatal("the flow lost a datagram when its replica died")
		}
		time.Sleep(100 * time.Millisecond)
	}
	l.revokeAt(replicasBut(owner)[1])
	nstest.Eventually(t, "the revoked flow to stop", revoked.stopped)
	kept.await(t)

	// The replica comes back with its old file, and must take the one in force.
	l.do("start "+owner, "topology matches")
	l.each("kill %s", replicasBut(owner))
	l.do("a reaches b udp 9000")
	revoked.wantStopped(t, "by the file of a restarted replica")
}

func TestStandbyTakesOverUnderAuthority(t *testing.T) {
	begin(t)
	l := replicated(t, 3, "enforcement: authority")
	revoked := l.startTalk("a", "b", 7000)
	acting := func(asked string) (nodes []string) {
		var all api.Replicas // a standby does not answer while it takes over
		if text, err := l.Node(asked).Output(t.Context(), "weir", "show", "replicas", "--json"); err == nil {
			must(t, json.Unmarshal([]byte(text), &all))
		}
		for _, r := range all.Replicas {
			if r.Acting {
				nodes = append(nodes, replicaNodes[r.Number])
			}
		}
		return nodes
	}
	var first, next []string
	nstest.Eventually(t, "one replica to act", func() bool { first = acting("controller0"); return len(first) == 1 })
	l.do("kill " + first[0])
	standby := replicasBut(first[0])[0]
	nstest.Eventually(t, "another to act", func() bool { next = acting(standby); return len(next) == 1 && next[0] != first[0] })
	l.revokeAt(next[0])
	nstest.Eventually(t, "the revoked flow to stop", revoked.stopped)
	l.do("a reaches b udp 9000", "a reaches b udp 8000")
}

func TestBackupMovesANetworkIntoEtcd(t *testing.T) {
	begin(t)
	old, backup := replicated(t, 0, ""), filepath.Join(t.TempDir(), "backup")
	guests := old.newCrowd("a")
	guests.add(1000, 3)
	old.awaitLeases(3, guests)
	old.sh("controller", "weir controller backup "+backup)

	// The same switches, by their identities, meet replicas with an empty store.
	l, switches := replicated(t, 3, ""), []string{"s1", "s2"}
	l.each("kill %s", slices.Concat(switches, replicaNodes))
	for _, name := range switches {
		join, err := os.ReadFile(old.joinPath(name))
		must(t, err)
		must(t, os.WriteFile(l.joinPath(name), join, 0o600))
	}
	restore := "weir controller restore " + backup + " -c network.yaml"
	wantText(t, l.refused("controller0", restore), "already holds a network")
	l.each("%s runs sed -i 's|/weir$|/moved|' network.yaml", replicaNodes)
	l.sh("controller0", restore)
	l.each("start %s", slices.Concat(replicaNodes, switches))
	l.do("topology matches", "a reaches b udp 7000")
	for _, node := range replicaNodes {
		l.awaitKept(node, leases(guests))
	}
}
