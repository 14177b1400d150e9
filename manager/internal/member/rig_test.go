package member

import (
	"slices"
	"testing"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/identity"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/switchtest"
	"github.com/weirswitch/weir/manager/internal/neighbor"
	"github.com/weirswitch/weir/manager/internal/tree"
	"github.com/weirswitch/weir/manager/ports"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func ok(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

// fakePorts notes each port that is shut or reopened.
type fakePorts struct {
	list  []ports.Status
	calls []string
}

func (p *fakePorts) List() []ports.Status      { return p.list }
func (*fakePorts) Subscribe(func(ports.Event)) {}
func (p *fakePorts) Shut(name, _ string)       { p.calls = append(p.calls, "shut "+name) }
func (p *fakePorts) Reopen(name, _ string)     { p.calls = append(p.calls, "reopen "+name) }

// rig is a member that has not started, so frames move only when a test settles them.
type rig struct {
	*Member
	t         *testing.T
	dp        *datapath.Datapath
	authority *identity.Authority
	neighbors *Neighbors
	ports     fakePorts
	peers     []*peer
}

// peer is the switch at the far end of a port.
type peer struct {
	*neighbor.Machine
	key      neighbor.Key // as the member knows it
	wire     int
	messages []neighbor.Message
}

func newRig(t *testing.T) *rig {
	return newRigOn(t, switchtest.New(t, 2).Datapath, must(identity.NewAuthority()), t.TempDir())
}

func newRigOn(t *testing.T, dp *datapath.Datapath, authority *identity.Authority, dir string) *rig {
	r := &rig{t: t, dp: dp, authority: authority}
	c := r.enroll("self")
	r.neighbors = NewNeighbors(dp, &r.ports, neighbor.Config{Credentials: c}, zap.NewNop())
	ok(t, r.neighbors.KeepBars(dir))
	r.Member = must(New(Config{Credentials: c, StateDir: dir, Neighbors: r.neighbors, Log: zap.NewNop()}))
	t.Cleanup(func() {
		ok(t, r.Close())
		ok(t, r.neighbors.Close())
	})
	return r
}

// restart starts another member from the same state folder.
func (r *rig) restart() *rig { return newRigOn(r.t, r.dp, r.authority, r.config.StateDir) }

func (r *rig) enroll(name string) *identity.Credentials {
	return must(r.authority.Enroll(name, time.Now(), time.Hour))
}

// plug connects a switch to a port, which is called p1, p2 and so on.
func (r *rig) plug(n flow.Port, c *identity.Credentials) *peer {
	pair := must(unix.Socketpair(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0))
	r.t.Cleanup(func() { unix.Close(pair[1]) })
	p := &peer{Machine: neighbor.New(neighbor.Config{Credentials: c}), key: neighbor.Key{Port: n, ID: c.ID, PeerPort: 1}, wire: pair[1]}
	p.PortUp(1, "far", packet.MACFrom(100))
	r.peers, r.neighbors.sockets[n] = append(r.peers, p), must(newSocket(pair[0], int(n)))
	r.ports.list = append(r.ports.list, ports.Status{Number: n, Name: "p" + n.String(), Index: int(n), MAC: packet.MACFrom(uint64(n)), Carrier: true})
	r.neighbors.follow(n, true)
	r.settle()
	return p
}

// settle carries frames both ways until there are no more.
func (r *rig) settle() {
	for busy, b := true, make([]byte, maxFrame); busy; {
		busy = false
		for _, p := range r.peers {
			for n, err := unix.Read(p.wire, b); err == nil && n > 0; n, err = unix.Read(p.wire, b) {
				p.Receive(1, b[:n], time.Now())
			}
			out := p.Take()
			p.messages = append(p.messages, out.Messages...)
			for _, f := range out.Frames {
				if packet.IsControl(f.Data) { // as the port's socket has it
					busy = true
					r.neighbors.step(func() { r.neighbors.machine.Receive(p.key.Port, f.Data, time.Now()) })
				}
			}
		}
	}
}

// received takes the messages of one protocol that have reached a peer.
func (r *rig) received(p *peer, protocol neighbor.Protocol) []neighbor.Message {
	r.settle()
	list := slices.DeleteFunc(p.messages, func(m neighbor.Message) bool { return m.Protocol != protocol })
	p.messages = nil
	return list
}

// offer has a neighbor say that it is a root of replica 0.
func (r *rig) offer(from neighbor.Key) {
	r.onAdvert(from, tree.Advert{Serial: 1, Path: []packet.MAC{from.ID}}.Append(nil, 0))
}

// prove acts as if replica 0 had answered over the path that is being tried.
func (r *rig) prove() {
	r.update(func() {
		_, attempt := r.branches[0].tree.Trying()
		r.branches[0].tree.Answered(attempt)
	})
}

func (r *rig) wantDrops(reason string, n uint64) {
	r.t.Helper()
	equal(r.t, "drops as "+reason, r.dropped.snapshot()[reason], n)
}
