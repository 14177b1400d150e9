package member

import (
	"errors"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/metrics"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/throttle"
	"github.com/weirswitch/weir/manager/internal/neighbor"
	"github.com/weirswitch/weir/manager/ports"
)

const (
	maxFrame = 2048
	// Frames a second from a port without neighbors. The kernel drops the rest.
	strangerRate = 2000
	// deadTicks is how long a port that lost its last neighbor counts as dead.
	// After that it may serve hosts, which can share a bridge with a switch.
	deadTicks = int(5 * time.Second / neighbor.Tick)
)

// Ports is the ports of the switch, as a ports.Set has them.
type Ports interface {
	List() []ports.Status
	Subscribe(func(ports.Event))
	Shut(name, why string)
	Reopen(name, why string)
}

// Neighbors runs neighbor discovery on a switch's ports. It needs no controller.
//
// Its callbacks run one at a time and in order. They hold up every link, so they
// must be brief. They may call Send and List.
type Neighbors struct {
	dp      *datapath.Datapath
	ports   Ports
	log     *zap.Logger
	refused *tally
	unsent  atomic.Uint64
	stop    chan struct{}
	running sync.WaitGroup

	turn        sync.Mutex // held through a step and its callbacks; before mu
	subscribers []func(neighbor.Change)
	handlers    map[neighbor.Protocol]func(neighbor.Key, []byte)
	dead        map[flow.Port]int // ticks to go
	bars        []neighbor.Bar    // those for which ports are shut
	stateDir    string            // where they are kept

	mu      sync.Mutex
	machine *neighbor.Machine
	sockets map[flow.Port]*socket
	closed  bool
}

// NewNeighbors prepares discovery. Nothing is sent or heard until Start, by which time the
// datapath must divert control frames.
func NewNeighbors(dp *datapath.Datapath, set Ports, config neighbor.Config, log *zap.Logger) *Neighbors {
	return &Neighbors{
		dp: dp, ports: set, log: log, refused: newTally(log), stop: make(chan struct{}), machine: neighbor.New(config),
		handlers: map[neighbor.Protocol]func(neighbor.Key, []byte){}, dead: map[flow.Port]int{}, sockets: map[flow.Port]*socket{},
	}
}

// Self is the switch's ID and name.
func (n *Neighbors) Self() (packet.MAC, string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.machine.Self()
}

// Subscribe has f called for each later change.
func (n *Neighbors) Subscribe(f func(neighbor.Change)) {
	n.turn.Lock()
	defer n.turn.Unlock()
	n.subscribers = append(n.subscribers, f)
}

// Handle makes f the reader of a protocol's messages. It may keep the payload.
func (n *Neighbors) Handle(protocol neighbor.Protocol, f func(from neighbor.Key, payload []byte)) {
	n.turn.Lock()
	defer n.turn.Unlock()
	n.handlers[protocol] = f
}

// Send sends up to neighbor.MaxPayload bytes, which arrive at most once and only
// at that neighbor. It never waits, and reports whether they left.
func (n *Neighbors) Send(to neighbor.Key, protocol neighbor.Protocol, payload []byte) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.transmit(to.Port, n.machine.Seal(to, protocol, payload))
}

// transmit runs under mu, so that frames leave in the order of their counters.
func (n *Neighbors) transmit(port flow.Port, frame []byte) bool {
	if s := n.sockets[port]; s != nil && frame != nil && s.send(frame) {
		return true
	}
	n.unsent.Add(1)
	return false
}

// List gives the neighbors in order.
func (n *Neighbors) List() []neighbor.Neighbor {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.machine.List()
}

// facing reports whether a port has a neighbor.
func (n *Neighbors) facing(port flow.Port) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.machine.Facing(port)
}

// Refused counts the frames that were not believed, by reason.
func (n *Neighbors) Refused() map[string]uint64 { return n.refused.snapshot() }

// Start begins discovery.
func (n *Neighbors) Start() {
	n.ports.Subscribe(func(e ports.Event) { n.follow(e.Status.Number, e.Status.Carrier) })
	for _, p := range n.ports.List() {
		n.follow(p.Number, true)
	}
	n.running.Go(func() {
		every(neighbor.Tick, n.stop, func() {
			n.step(func() { n.machine.Tick(time.Now()) })
			n.turn.Lock()
			defer n.turn.Unlock()
			for port := range n.dead {
				n.dead[port]--
				if n.dead[port] == 0 {
					n.setLive(port, true)
				}
			}
		})
	})
}

func every(period time.Duration, stop <-chan struct{}, f func()) {
	ticker := time.NewTicker(period)
	defer ticker.Stop()
	for {
		select {
		case <-stop:
			return
		case <-ticker.C:
			f()
		}
	}
}

// follow brings a port in line with its present status. A carrier that has
// come back already still counts as having been lost.
func (n *Neighbors) follow(number flow.Port, stayedUp bool) {
	n.step(func() {
		var p ports.Status
		for _, status := range n.ports.List() {
			if status.Number == number {
				p = status
			}
		}
		s := n.sockets[number]
		// Without an index to tell by, a port that was down may be a new one.
		stale := s != nil && (s.index != p.Index || s.index == 0 && !stayedUp)
		if stale || !stayedUp || !p.Carrier {
			n.machine.PortDown(number)
		}
		if stale {
			n.running.Go(func() { s.Close() }) // which takes the kernel some milliseconds
			delete(n.sockets, number)
		}
		if !p.Carrier {
			return
		}
		if n.sockets[number] == nil {
			s, err := openPortSocket(n.dp, p)
			if err != nil {
				n.log.Error("no neighbors can be found on a port", zap.String("port", p.Name), zap.Error(err))
				return
			}
			n.sockets[number] = s
			n.running.Go(func() { n.listen(number, s) })
		}
		n.machine.PortUp(number, p.Name, p.MAC)
	})
}

func (n *Neighbors) listen(port flow.Port, s *socket) {
	var strangers throttle.Bucket
	strangers.Set(strangerRate, strangerRate/10)
	for frame := make([]byte, maxFrame); ; {
		length, err := s.Read(frame)
		if errors.Is(err, os.ErrClosed) {
			return
		}
		facing := false
		if err == nil { // else the device went down, which its status tells too
			n.step(func() {
				n.machine.Receive(port, frame[:length], time.Now())
				facing = n.machine.Facing(port)
			})
		}
		if !facing && !strangers.Take(n.dp.Now(), 1) {
			time.Sleep(10 * time.Millisecond)
		}
	}
}

// step runs f on the machine, and does the work that it leaves.
func (n *Neighbors) step(f func()) {
	n.turn.Lock()
	defer n.turn.Unlock()
	n.mu.Lock()
	if !n.closed {
		f()
	}
	out := n.machine.Take()
	for _, frame := range out.Frames {
		n.transmit(frame.Port, frame.Data)
	}
	var bars []neighbor.Bar
	if out.Barring {
		bars = n.machine.Bars()
	}
	n.mu.Unlock()
	if out.Barring {
		n.applyBars(bars)
	}
	for _, r := range out.Refusals {
		n.refused.add("refused a neighbor", r.Reason, r.Port.String(), zap.Stringer("port", r.Port), zap.Stringer("claimed_id", r.Claimed))
	}
	for _, c := range out.Changes {
		if c.Up {
			n.log.Info("found a neighbor", zap.Stringer("port", c.Port), zap.String("name", c.Name))
		} else {
			n.log.Info("lost a neighbor", zap.Stringer("port", c.Port), zap.String("name", c.Name), zap.String("why", c.Why))
		}
		// The datapath hears of a lost carrier by itself.
		n.setLive(c.Port, c.Why == "carrier" || n.facing(c.Port))
		for _, f := range n.subscribers {
			f(c)
		}
	}
	for _, m := range out.Messages {
		if f := n.handlers[m.Protocol]; f != nil {
			f(m.From, m.Payload)
		}
	}
}

func (n *Neighbors) setLive(port flow.Port, live bool) {
	if _, dead := n.dead[port]; live && !dead {
		return
	}
	n.dead[port] = deadTicks
	if live {
		delete(n.dead, port)
	}
	n.dp.Update(func() { n.dp.Cache().SetLive(port, live) })
}

// Close says goodbye to the neighbors, and calls nobody back afterwards.
func (n *Neighbors) Close() error {
	n.step(func() {
		n.machine.Leave()
		n.subscribers, n.closed = nil, true
	})
	close(n.stop)
	for _, s := range n.sockets { // which no longer changes
		n.running.Go(func() { s.Close() })
	}
	n.running.Wait()
	return nil
}

// Collect reports the metrics of discovery.
func (n *Neighbors) Collect(m metrics.Sink) {
	m.Gauge("neighbors", "Links to other switches.", len(n.List()))
	m.Counter("control_frames_unsent_total", "Control frames that a port did not take.", n.unsent.Load())
	for reason, count := range n.Refused() {
		m.Counter("neighbor_refusals_total", "Control frames that were not believed, by reason.", count, "reason", reason)
	}
}
