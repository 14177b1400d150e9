package member

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/weirswitch/weir/internal/channel"
	"github.com/weirswitch/weir/internal/combine"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/identity"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/switchtest"
	"github.com/weirswitch/weir/manager/internal/agent"
	"github.com/weirswitch/weir/manager/internal/neighbor"
)

// network is a member and its controllers, joined in memory and on a clock of their own.
type network struct {
	*rig
	mu     sync.Mutex
	heard  []string // by the member's callbacks
	answer error    // which they return
}

func inNetwork(t *testing.T, test func(*testing.T, *network)) {
	dp, dir := switchtest.New(t, 1).Datapath, t.TempDir()
	synctest.Test(t, func(t *testing.T) {
		n := &network{rig: newRigOn(t, dp, must(identity.NewAuthority()), dir)}
		n.config.Agent = must(agent.New(dp, &n.ports, agent.Config{Probe: time.Hour}))
		n.config.Accepted = func(*Link, control.Accept) error { return n.hear("accepted") }
		n.config.Deliver = func(*Link, control.Message) error { return n.hear("message") }
		n.config.Expelled = func(reason string) { _ = n.hear("expelled: " + reason) }
		t.Cleanup(func() { ok(t, n.config.Agent.Close()) })
		test(t, n)
	})
}

func (n *network) hear(what string) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.heard = append(n.heard, what)
	return n.answer
}

func (n *network) answerWith(err error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.answer = err
}

func (n *network) wantHeard(want string) {
	n.t.Helper()
	n.mu.Lock()
	defer n.mu.Unlock()
	equal(n.t, "the switch heard", strings.Join(n.heard, ", "), want)
}

// cable is a controller's socket.
type cable struct {
	net.PacketConn
	up     chan []byte
	down   func([]byte)
	closed chan struct{}
}

func (c *cable) ReadFrom(b []byte) (int, net.Addr, error) {
	select {
	case p := <-c.up:
		return copy(b, p), c.LocalAddr(), nil
	case <-c.closed:
		return 0, nil, net.ErrClosed
	}
}

func (c *cable) WriteTo(b []byte, _ net.Addr) (int, error) { c.down(b); return len(b), nil }
func (*cable) LocalAddr() net.Addr                         { return &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)} }
func (*cable) SetReadDeadline(time.Time) error             { return nil }
func (*cable) Close() error                                { return nil }

var parentKey, otherKey = neighbor.Key{Port: 1, ID: packet.MACFrom(1)}, neighbor.Key{Port: 2, ID: packet.MACFrom(2)}

// listen starts a controller with an authority's certificate. The member calls it through
// parentKey, and gets its packets from a given neighbor.
func (n *network) listen(replica control.Replica, authority *identity.Authority, from neighbor.Key) *channel.Listener {
	c := &cable{up: make(chan []byte, 1024), down: func(p []byte) { n.onDownward(from, p) }, closed: make(chan struct{})}
	b := n.branches[replica]
	b.dialer = channel.NewDialer(func(p []byte) {
		select {
		case c.up <- channel.Envelope{Replica: replica, Payload: p}.Append(nil):
		default:
		}
	})
	l := must(channel.Listen(c, replica, must(authority.ServerTLS(func(_ identity.Peer, err error) error { return err }))))
	n.t.Cleanup(func() {
		close(c.closed)
		_ = l.Close()
	})
	n.update(func() { b.tree.Uplink(parentKey) })
	n.running.Go(func() { n.keepCalling(b) })
	return l
}

// session is the controller's end of a channel.
type session struct{ *channel.Conn }

func (n *network) answerCall(l *channel.Listener) session {
	s := session{must(l.Accept(n.t.Context()))}
	go func() { _, _ = io.Copy(io.Discard, s.Main) }()
	s.write(openflow.Hello{}.Append(nil, 0))
	return s
}

func (n *network) connect(replica control.Replica) session {
	return n.answerCall(n.listen(replica, n.authority, parentKey))
}

// write returns once the switch has had time to act.
func (s session) write(b []byte) {
	_, _ = s.Main.Write(b) // the switch may have hung up
	time.Sleep(10 * time.Millisecond)
}

func (s session) send(m control.Message) { s.write(m.Append(nil, 0)) }
func (s session) accept(replica control.Replica) {
	s.send(control.Accepts.Of(control.Accept{Replica: replica}))
}

func (s session) open() bool {
	select {
	case <-s.Done():
		return false
	default:
		return true
	}
}

func (n *network) connected() bool { return n.Branches()[0].Connected }

// sharing lists the links that get packet-ins.
func (n *network) sharing() []*Link {
	n.share.mu.Lock()
	defer n.share.mu.Unlock()
	return slices.Clone(n.share.links)
}

var someMessage = control.Kind[int](999).Of(1)

func TestAControllerCountsOnlyFromItsAcceptUntilItLeaves(t *testing.T) {
	inNetwork(t, func(t *testing.T, n *network) {
		const accepts = "accepted, message, accepted, message" // each is passed on too
		s := n.connect(0)
		s.send(someMessage)
		n.wantHeard("")
		equal(t, "a path before the Accept", n.connected(), false)
		equal(t, "takers of packet-ins before it", len(n.sharing()), 0)
		s.accept(0)
		s.accept(0)
		equal(t, "a path", n.connected(), true)
		equal(t, "takers of packet-ins", len(n.sharing()), 1)

		n.wantHeard(accepts)
		s.write((&openflow.Experimenter{ID: control.Experimenter + 1}).Append(nil, 0))
		s.send(control.Kind[string](999).Of(strings.Repeat("long", 20_000)))
		n.wantHeard(accepts + ", message")

		s.Close("the controller is stopping")
		time.Sleep(time.Millisecond)
		equal(t, "a path afterwards", n.connected(), false)
		equal(t, "takers of packet-ins afterwards", len(n.sharing()), 0)
		n.wantHeard(accepts + ", message") // and no expulsion
	})
}

func TestAControllerThatDoesNotAcceptInTimeIsLeft(t *testing.T) {
	inNetwork(t, func(t *testing.T, n *network) {
		silent, good := n.connect(0), n.connect(1)
		good.accept(1)
		time.Sleep(acceptTimeout - time.Second)
		equal(t, "open before", silent.open(), true)
		time.Sleep(2 * time.Second)
		equal(t, "open after", silent.open(), false)
		equal(t, "the one that accepted is open", good.open(), true)
		equal(t, "reported replicas", fmt.Sprint(n.makeReport(n.branches[1]).Replicas), "[1]")
	})
}

func TestAnAcceptFromAnotherReplicaIsRefused(t *testing.T) {
	inNetwork(t, func(t *testing.T, n *network) {
		s := n.connect(0)
		s.accept(1)
		n.wantHeard("")
		equal(t, "open", s.open(), false)
		equal(t, "refusals", n.Refused()["replica"], 1)
	})
}

func TestAnAcceptBringsItsRevocations(t *testing.T) {
	inNetwork(t, func(t *testing.T, n *network) {
		x := n.enroll("x")
		n.connect(0).send(control.Accepts.Of(control.Accept{Revoked: []packet.MAC{x.ID}}))
		n.keeping.Lock()
		defer n.keeping.Unlock()
		equal(t, "revoked", fmt.Sprint(n.revoked[0]), fmt.Sprint([]packet.MAC{x.ID}))
	})
}

func TestAForeignControllerIsRefusedAndCalledLessAndLess(t *testing.T) {
	inNetwork(t, func(t *testing.T, n *network) {
		n.listen(0, must(identity.NewAuthority()), parentKey)
		time.Sleep(4 * lastRefusal)
		equal(t, "calls", n.Refused()["foreign"], 8) // after 0, 0.1, 0.3, 0.7, 1.5, 3.1, 4.7 and 6.3 s
		equal(t, "it says why", n.Branches()[0].LastError != "", true)
	})
}

func TestOneReplicasExpulsionEndsEveryChannel(t *testing.T) {
	inNetwork(t, func(t *testing.T, n *network) {
		first, second := n.connect(0), n.connect(1)
		first.Close(control.Expelled + "it was revoked")
		time.Sleep(time.Millisecond)
		n.wantHeard("expelled: it was revoked")
		equal(t, "the other is open", second.open(), false)
	})
}

func TestASwitchThatCannotFollowEndsEveryChannelAndWaits(t *testing.T) {
	for name, c := range map[string]struct {
		message control.Message
		err     error
		leaves  bool
	}{
		"an Accept that it cannot follow": {control.Accepts.Of(control.Accept{}), errors.New("no"), true},
		"a message that conflicts":        {someMessage, combine.Conflict{}, true},
		"a message that is merely bad":    {someMessage, errors.New("no"), false},
	} {
		t.Run(name, func(t *testing.T) {
			inNetwork(t, func(t *testing.T, n *network) {
				l, began := n.listen(0, n.authority, parentKey), time.Now()
				first, second := n.answerCall(l), n.connect(1)
				first.accept(0)
				n.answerWith(c.err)
				first.send(c.message)
				equal(t, "that channel is open", first.open(), false)
				equal(t, "the other is open", second.open(), !c.leaves)
				n.answerCall(l)
				equal(t, "it paused", time.Since(began) >= firstRefusal, true)
				equal(t, "it paused for long", time.Since(began) >= unsuitedPause, c.leaves)
			})
		})
	}
}

func TestAnEchoOverAnotherLinkProvesNoPath(t *testing.T) {
	inNetwork(t, func(t *testing.T, n *network) {
		n.answerCall(n.listen(0, n.authority, otherKey)).accept(0)
		time.Sleep(time.Second)
		equal(t, "a path", n.connected(), false)
	})
}

func TestAnEchoOfTheWrongLengthIsIgnored(t *testing.T) {
	inNetwork(t, func(t *testing.T, n *network) {
		s := n.connect(0)
		ok(t, s.Probe(binary.BigEndian.AppendUint64(nil, 1)))
		s.accept(0)
		equal(t, "a path", n.connected(), true)
	})
}

func TestASilentConnectionIsReplacedAndAHealthyOneIsNot(t *testing.T) {
	inNetwork(t, func(t *testing.T, n *network) {
		l := n.listen(0, n.authority, parentKey)
		old := n.answerCall(l)
		old.accept(0)
		n.sharing()[0].suspect.Store(true)
		n.tick()
		time.Sleep(idleProbe) // for an echo, which ends both the silence and the suspicion
		equal(t, "suspect", n.Branches()[0].Suspect, false)
		for range redialTicks - 1 {
			n.tick()
		}
		wanted, _ := n.wanted(n.branches[0])
		equal(t, "it calls early", wanted, false)
		n.tick()
		n.answerCall(l)
		equal(t, "the old one is open", old.open(), false)
	})
}

func TestPacketInsGoOnlyToASoundReplicaThatHasAccepted(t *testing.T) {
	inNetwork(t, func(t *testing.T, n *network) {
		n.connect(0).accept(0)
		n.connect(1)
		equal(t, "reported replicas", fmt.Sprint(n.makeReport(n.branches[0]).Replicas), "[0]")
		equal(t, "a report without a path", n.makeReport(n.branches[1]), nil)

		leaving, sound := &Link{started: time.Now()}, n.sharing()[0]
		for _, suspect := range []bool{false, true} {
			sound.suspect.Store(suspect)
			leaving.keep(&openflow.PacketIn{})
			n.share.leave(leaving)
			equal(t, "handed over in all", n.share.handedOver.Load(), 1)
		}
	})
}
