// Package member makes a switch part of a Weir network. It runs neighbor
// discovery and, for each controller, a tree and a channel along it.
package member

import (
	"cmp"
	"context"
	"crypto/hmac"
	crand "crypto/rand"
	"crypto/sha256"
	"errors"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/internal/channel"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/identity"
	"github.com/weirswitch/weir/internal/metrics"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/manager/internal/agent"
	"github.com/weirswitch/weir/manager/internal/neighbor"
	"github.com/weirswitch/weir/manager/internal/tree"
)

// Config sets up a Member.
type Config struct {
	Credentials *identity.Credentials // from Load
	Uplinks     []string              // from ParseUplink
	StateDir    string
	Neighbors   *Neighbors
	Agent       *agent.Agent
	// The callbacks run in order with the link's OpenFlow messages. Accepted hears each
	// Accept. An error from it ends every channel, with its text as the reason.
	Accepted func(*Link, control.Accept) error
	// Deliver takes the control messages of a link that has been accepted.
	Deliver func(*Link, control.Message) error
	// Expelled hears that a controller has put the switch out of the network, and why.
	Expelled func(reason string)
	Log      *zap.Logger
}

// Member is a switch's membership of a network.
type Member struct {
	config      Config
	id          packet.MAC
	messages    control.Mux[*Link] // those that the member reads itself
	credentials atomic.Pointer[identity.Credentials]
	refused     *tally
	dropped     *tally
	relayed     atomic.Uint64
	share       share
	ctx         context.Context
	stop        context.CancelFunc
	running     sync.WaitGroup

	keeping sync.Mutex // orders changes to what is kept on disk; before the neighbors' locks
	revoked [control.MaxReplicas][]packet.MAC

	mu       sync.Mutex // after Neighbors.turn and before Neighbors.mu
	sealer   sealer
	around   map[flow.Port][]neighbor.Neighbor
	parting  map[flow.Port][]neighbor.Neighbor // the neighbors last revoked; see neighbor.Machine.Revoke
	uplinks  []*uplink
	branches [control.MaxReplicas]*branch
}

// branch is the switch's way to one replica. Its fields are under Member.mu.
type branch struct {
	replica control.Replica
	dialer  *channel.Dialer
	wake    chan struct{} // of the goroutine that calls

	tree      *tree.Machine
	attempt   uint64 // as last acted on
	proven    *tree.Route
	heardFrom neighbor.Key // the last packet
	link      *Link        // accepted or not
	lastError string
}

// New prepares a membership. It must come before the neighbors start.
func New(c Config) (*Member, error) {
	m := &Member{config: c, id: c.Credentials.ID, refused: newTally(c.Log), dropped: newTally(zap.NewNop()), around: map[flow.Port][]neighbor.Neighbor{}}
	m.messages, m.parting = control.Mux[*Link]{}, map[flow.Port][]neighbor.Neighbor{}
	if err := m.loadRevoked(); err != nil {
		return nil, err
	}
	m.credentials.Store(c.Credentials)
	key := make([]byte, sha256.Size)
	_, _ = crand.Read(key)
	m.sealer = sealer{hmac.New(sha256.New, key)}
	m.ctx, m.stop = context.WithCancel(context.Background())
	for r := range control.Replica(control.MaxReplicas) {
		b := &branch{replica: r, tree: tree.New(m.id), wake: make(chan struct{}, 1)}
		b.dialer = channel.NewDialer(func(p []byte) { m.originate(b, p) })
		m.branches[r] = b
	}
	for i, address := range c.Uplinks {
		m.uplinks = append(m.uplinks, &uplink{address: address, key: neighbor.Key{PeerPort: flow.Port(i)}})
	}
	control.Handle(m.messages, control.Accepts, m.onAccept)
	control.Handle(m.messages, control.Renewals, m.onRenewal)
	c.Neighbors.Subscribe(m.onChange)
	c.Neighbors.Handle(neighbor.Tree, m.onAdvert)
	c.Neighbors.Handle(neighbor.Upward, m.onUpward)
	c.Neighbors.Handle(neighbor.Downward, m.onDownward)
	return m, nil
}

// Start begins to look for controllers.
func (m *Member) Start() {
	for _, b := range m.branches {
		m.running.Go(func() { m.keepCalling(b) })
	}
	for _, u := range m.uplinks {
		m.running.Go(func() { m.keepUplink(u) })
	}
	m.running.Go(func() { every(neighbor.Tick, m.ctx.Done(), m.tick) })
}

// Close ends the channels. The switch keeps its rules.
func (m *Member) Close() (err error) {
	m.hangUp("the switch is stopping") // while the uplinks can still carry the news
	m.stop()
	m.running.Wait()
	for _, b := range m.branches {
		err = errors.Join(err, b.dialer.Close())
	}
	return err
}

// hangUp ends the channels to all controllers, and tells them why.
func (m *Member) hangUp(reason string) {
	var links []*Link
	m.update(func() {
		for _, b := range m.branches {
			if b.link != nil {
				links = append(links, b.link)
			}
		}
	})
	for _, l := range links {
		l.channel.Close(reason)
	}
}

func notify(wake chan struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

// update runs f under the lock, and acts on what it did to the trees.
func (m *Member) update(f func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	f()
	for _, b := range m.branches {
		if b.tree.Due() {
			advert := b.tree.Advert().Append(nil, b.replica)
			for _, list := range m.around {
				for _, n := range list {
					m.config.Neighbors.Send(n.Key, neighbor.Tree, advert)
				}
			}
		}
		if _, attempt := b.tree.Trying(); attempt != b.attempt {
			b.attempt = attempt
			notify(b.wake)
			if b.link != nil {
				notify(b.link.probe)
			}
		}
		if proven := b.tree.Proven(); proven != b.proven {
			b.proven = proven
			m.reportSoon()
		}
	}
}

func (m *Member) reportSoon() {
	for _, b := range m.branches {
		if b.link != nil {
			notify(b.link.report)
		}
	}
}

func (m *Member) tick() {
	m.update(func() {
		for _, u := range m.uplinks {
			m.tickUplink(u)
		}
		for _, b := range m.branches {
			b.tree.Tick()
			if b.link == nil {
				continue
			}
			b.link.quiet++
			if b.link.quiet == redialTicks {
				notify(b.wake)
				m.reportSoon()
			}
		}
	})
}

func (m *Member) onChange(c neighbor.Change) {
	m.update(func() {
		list := slices.DeleteFunc(m.around[c.Port], func(n neighbor.Neighbor) bool { return n.Key == c.Key })
		if c.Up {
			list = append(list, c.Neighbor)
		}
		m.around[c.Port] = list
		if len(list) == 0 {
			delete(m.around, c.Port)
		}
		if c.Why == "revoked" {
			parting := append(m.parting[c.Port], c.Neighbor)
			m.parting[c.Port] = parting[max(len(parting)-neighbor.MaxPerPort, 0):]
		}
		for _, b := range m.branches {
			if !c.Up {
				b.tree.Forget(c.Key)
			} else if b.proven != nil {
				m.config.Neighbors.Send(c.Key, neighbor.Tree, b.tree.Advert().Append(nil, b.replica))
			}
		}
		m.reportSoon()
	})
}

func (m *Member) onAdvert(from neighbor.Key, payload []byte) {
	if a, replica, ok := tree.ReadAdvert(payload); ok {
		m.update(func() { m.branches[replica].tree.Hear(from, a) })
	} else {
		m.drop("malformed")
	}
}

// Branch describes the switch's place in one controller's tree.
type Branch struct {
	Replica control.Replica `json:"replica"`
	// Connected says that the controller has accepted the switch, and answers
	// over this path.
	Connected bool              `json:"connected"`
	Parent    *control.Neighbor `json:"parent"` // nil for a root
	Uplink    string            `json:"uplink"` // of a root
	Depth     int               `json:"depth"`  // 0 for a root
	Path      []packet.MAC      `json:"path"`   // from the root to the parent
	Suspect   bool              `json:"suspect"`
	Warming   bool              `json:"warming"` // newly back, and not yet given its share
	RTTMicros int64             `json:"rtt_us"`
	AgeMS     int64             `json:"age_ms"` // of the connection
	LastError string            `json:"last_error"`
}

// Branches lists the trees that the switch is in or is trying to enter.
func (m *Member) Branches() []Branch {
	m.mu.Lock()
	defer m.mu.Unlock()
	list := []Branch{}
	for _, b := range m.branches {
		trying, attempt := b.tree.Trying()
		if attempt == 0 {
			continue
		}
		s := Branch{Replica: b.replica, Connected: b.proven != nil, Path: []packet.MAC{}, LastError: b.lastError}
		if r := cmp.Or(b.proven, trying); r != nil {
			s.Parent, s.Depth, s.Path = m.parent(r), len(r.Above), append(s.Path, r.Above...)
			if r.Parent.Port == 0 {
				s.Uplink = m.uplinks[r.Parent.PeerPort].address
			}
		}
		if l := b.link; l != nil {
			s.Warming = m.share.isWarming(l)
			s.Suspect, s.RTTMicros, s.AgeMS = l.suspect.Load(), l.channel.RTT().Microseconds(), time.Since(l.started).Milliseconds()
		}
		list = append(list, s)
	}
	return list
}

func describe(n neighbor.Neighbor) control.Neighbor {
	return control.Neighbor{Port: n.Port, ID: n.ID, Name: n.Name, PeerPort: n.PeerPort}
}

func (m *Member) parent(r *tree.Route) *control.Neighbor {
	for _, n := range m.around[r.Parent.Port] {
		if n.Key == r.Parent {
			return new(describe(n))
		}
	}
	return nil
}

// Refused counts the controllers that were not believed, by reason.
func (m *Member) Refused() map[string]uint64 { return m.refused.snapshot() }

// Collect reports the metrics of the trees and channels.
func (m *Member) Collect(sink metrics.Sink) {
	for _, b := range m.Branches() {
		replica := strconv.Itoa(int(b.Replica))
		sink.Flag("channel_up", "Whether a controller has accepted the switch and answers.", b.Connected, "replica", replica)
		sink.Gauge("tree_depth", "Relays between the switch and a controller.", b.Depth, "replica", replica)
	}
	sink.Gauge("certificate_seconds_left", "Time until the switch's certificate expires.", int(time.Until(m.credentials.Load().Expires).Seconds()))
	sink.Counter("channel_relayed_total", "Packets relayed for other switches.", m.relayed.Load())
	sink.Counter("channel_handed_over_total", "Packet-ins given to a second controller.", m.share.handedOver.Load())
	for reason, count := range m.Refused() {
		sink.Counter("controller_refusals_total", "Controllers that were not believed, by reason.", count, "reason", reason)
	}
	for reason, count := range m.dropped.snapshot() {
		sink.Counter("channel_drops_total", "Packets of channels that were dropped, by reason.", count, "reason", reason)
	}
}
