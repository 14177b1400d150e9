package simulation

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/controller/internal/clock"
	"github.com/weirswitch/weir/controller/internal/directory"
	"github.com/weirswitch/weir/controller/internal/enforce"
	"github.com/weirswitch/weir/controller/internal/enforce/authority"
	"github.com/weirswitch/weir/controller/internal/enforce/capabilities"
	"github.com/weirswitch/weir/controller/internal/enforce/flows"
	"github.com/weirswitch/weir/controller/internal/journal"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/controller/internal/store"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet/packettest"
	"github.com/weirswitch/weir/internal/rpc"
)

// The network is a ring of four switches, s0 to s3, with a cable from s0 to s2 as well.
// Host n is h<n>. It starts on switch n%4, and has port 10+n on whichever it is.
const (
	switchCount, hostCount = 4, 6
	gateway                = hostCount
	// Hosts up to this one are pinned to their ports.
	lastPinned = 2
	// stranger is a host that the file does not list.
	stranger = hostCount + 1
)

var (
	kinds = map[registry.Mode]*enforce.Kind{registry.Flows: &flows.Kind, registry.Authority: &authority.Kind, registry.Capabilities: &capabilities.Kind}
	modes = []registry.Mode{registry.Flows, registry.Capabilities, registry.Authority}
	// steering are the modes that have waypoints.
	steering = modes[:2]

	cables = [][2]place{{{0, 1}, {1, 2}}, {{1, 1}, {2, 2}}, {{2, 1}, {3, 2}}, {{3, 1}, {0, 2}}, {{0, 3}, {2, 3}}}
	// What enters a middlebox by one leg leaves by the other.
	boxes = map[string][2]place{"box1": {{1, 30}, {1, 31}}, "box2": {{3, 30}, {3, 31}}, "box3": {{2, 30}, {2, 30}}}
)

// place is a port of a switch.
type place struct {
	node int
	port flow.Port
}

// files is what the operator has written.
type files struct {
	policy    string
	swapped   bool   // box1 is the ids and box3 a fw, in place of the reverse
	more      string // further lines of network.yaml
	box2, box string // further keys of box2, and a further box
}

func (f files) typeOf(box string) string {
	if box == "box1" && f.swapped || box == "box3" && !f.swapped {
		return "ids"
	}
	return "fw"
}

func (f files) network() string {
	text := fmt.Sprintf("version: 1\npolicy: p\nswitches: [s0, s1, s2, s3]\ngateway: h%d\ngroups: {staff: [h1, h3, h5]}\n%s\n", gateway, f.more) +
		"addresses: {subnet: 10.0.0.0/24, subnet6: 'fd00::/64'}\nusers: {file: users}\nhosts:\n"
	for n := 1; n <= hostCount; n++ {
		pin := ""
		if n <= lastPinned {
			pin = fmt.Sprintf(", at: 's%d:%d'", n%switchCount, 10+n)
		}
		text += fmt.Sprintf("  h%d: {mac: %q, ip: [%v, %q]%s}\n", n, packettest.MAC(n), packettest.IP(n), packettest.IP6(n), pin)
	}
	return text + fmt.Sprintf("middleboxes:\n  box1: {type: %s, at: ['s1:30', 's1:31']}\n  box2: {type: fw, at: ['s3:30', 's3:31']%s}\n  box3: {type: %s, at: ['s2:30']}\n  %s\n",
		f.typeOf("box1"), f.box2, f.typeOf("box3"), f.box)
}

// world is a controller, its switches and their hosts.
type world struct {
	*testing.T
	mode  registry.Mode
	order *rand.Rand // of what is under way
	now   time.Duration

	storePath  string
	files      files
	controller *controller // nil while it is stopped
	nodes      [switchCount]*node
	hosts      [stranger + 1]*host
	down       map[place]bool

	queues   []*queue
	frames   queue
	verdicts []journal.Verdict
	served   int // packets for DNS and the portal
	probes   []*probe
	// arrived, if set, hears of each probe that reaches a host.
	arrived func(*probe, *host)
	// tap, if set, sees each frame that crosses a cable.
	tap func(to place, frame []byte)
}

// A queue is work that keeps its order, such as the messages of one connection.
type queue []func()

func (q *queue) add(work func()) { *q = append(*q, work) }

// controller is one run of the controller.
type controller struct {
	env     enforce.Env
	mode    enforce.Mode
	base    *enforce.Base
	network *enforce.Network
	timers  []*timer
}

type timer struct {
	due, period time.Duration // it runs once if period is 0
	work        func()
}

var epoch = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

func (w *world) must(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

// newWorld starts a network in which every host has spoken.
func newWorld(t *testing.T, mode registry.Mode, seed uint64, f files) *world {
	w := &world{T: t, mode: mode, order: rand.New(rand.NewPCG(seed, 1)), storePath: filepath.Join(t.TempDir(), "store"), files: f, down: map[place]bool{}}
	w.queues = []*queue{&w.frames}
	for n := 1; n <= stranger; n++ {
		w.hosts[n] = &host{number: n, node: n % switchCount}
	}
	for i := range w.nodes {
		w.nodes[i] = &node{world: w, index: i}
		w.nodes[i].boot()
	}
	t.Cleanup(func() {
		w.stopController()
		for _, n := range w.nodes {
			n.sim.Close()
		}
	})
	w.startController()
	w.heal()
	return w
}

// eachMode runs a test in a new network for each mode.
func eachMode(t *testing.T, list []registry.Mode, f files, test func(*world)) {
	t.Parallel()
	for _, mode := range list {
		t.Run(string(mode), func(t *testing.T) { test(newWorld(t, mode, 1, f)) })
	}
}

func (w *world) load(f files) *enforce.Network {
	read := func(path string) (string, error) {
		return map[string]string{"n": f.network(), "p": f.policy, "users": "ann:$argon2id$v=19$m=8,t=1,p=1$c2FsdHNhbHQ$c2VjcmV0c2VjcmV0c2VjcmV0c2VjcmV0c2VjcmV0MTI\n"}[path], nil
	}
	r, err := registry.Load("n", w.mode, read)
	w.must(err)
	n := &enforce.Network{Registry: r, Version: fmt.Sprint(f)}
	w.must(kinds[w.mode].Load(n, read))
	return n
}

func (w *world) startController() {
	c, sessions := &controller{network: w.load(w.files)}, session.New(zap.NewNop())
	s, err := store.OpenFile(w.storePath)
	w.must(err)
	services, err := directory.Follow(s, func(change func()) {
		change()
		if c.mode != nil {
			w.must(c.mode.Apply(c.network))
		}
	})
	w.must(err)
	c.env = enforce.Env{
		Sessions: sessions, Store: s, Log: zap.NewNop(), Admin: new(rpc.Server), Services: services,
		Clock: &clock.Clock{Start: epoch.Add(w.now), Now: func() time.Time { return epoch.Add(w.now) }, After: func(wait time.Duration, work func()) {
			c.timers = append(c.timers, &timer{w.now + wait, 0, work})
		}},
		Note:   func(v journal.Verdict) { w.verdicts = append(w.verdicts, v) },
		Secret: func(purpose string) []byte { return []byte(purpose) },
		Every: func(period time.Duration, work func()) {
			c.timers = append(c.timers, &timer{w.now + period, period, work})
		},
		Go:      func(func(context.Context)) {}, // step flushes the writer
		Confirm: func() error { w.drain(); return nil },
		ServeHosts: func(b *enforce.Base) error {
			c.base, b.Edge.Services = b, func([]byte) { w.served++ }
			return nil
		},
	}
	c.mode, err = kinds[w.mode].Start(&c.env, c.network)
	w.must(err)
	w.controller = c
	for _, n := range w.nodes {
		if n.revoked {
			sessions.Switch(n.name()).Expel("revoked")
		}
	}
}

func (w *world) stopController() {
	if w.controller == nil {
		return
	}
	for _, n := range w.nodes {
		n.disconnect()
	}
	w.must(w.controller.env.Store.Close())
	w.controller = nil
}

// apply starts a reload. If the controller is stopped, it finds the files when it starts.
func (w *world) apply(f files) {
	w.files = f
	if c := w.controller; c != nil {
		c.network = w.load(f)
		w.must(errors.Join(c.mode.Try(c.network), c.mode.Apply(c.network)))
	}
}

// settle waits as `weir reload` does, and returns its error.
func (w *world) settle() error {
	for range 500 {
		w.drain()
		if busy, err := w.controller.mode.Progress(); !busy {
			return err
		}
		w.wait(tick)
	}
	w.Fatal("the mode never settles")
	return nil
}

func (w *world) reload(f files) {
	w.Helper()
	w.apply(f)
	w.must(w.settle())
}

// heal mends and starts everything, and has every host speak.
func (w *world) heal() {
	w.Helper()
	if w.controller == nil {
		w.startController()
	}
	clear(w.down)
	for _, n := range w.nodes {
		n.revoked = false
	}
	w.recable()
	for _, n := range w.nodes {
		n.connect()
	}
	w.must(w.settle())
	for range 2 { // a host that has moved is first asked for on its old port
		for _, h := range w.hosts[1 : hostCount+1] {
			w.announce(h)
		}
		w.wait(1100 * time.Millisecond)
	}
	w.must(w.settle())
}

// step does one thing that is under way, and reports whether there was any.
func (w *world) step() bool {
	for _, n := range w.nodes {
		n.collect()
	}
	busy := slices.DeleteFunc(slices.Clone(w.queues), func(q *queue) bool { return len(*q) == 0 })
	if w.controller != nil && (len(busy) == 0 || w.order.IntN(4) == 0) && w.controller.base.Hosts.Writer.Flush() {
		return true
	}
	if len(busy) == 0 {
		return false
	}
	q := busy[w.order.IntN(len(busy))]
	work := (*q)[0]
	*q = (*q)[1:]
	work()
	return true
}

func (w *world) drain() {
	for steps := 0; w.step(); steps++ {
		if steps > 100_000 {
			w.Fatal("something goes round for ever")
		}
	}
}

const tick = 20 * time.Millisecond

// wait lets time pass. Messages and frames take none.
func (w *world) wait(span time.Duration) {
	const switchTick = 12 * tick
	for end := w.now + span; w.now < end; w.drain() {
		w.drain()
		w.now += tick
		for _, n := range w.nodes {
			if w.now%switchTick == 0 {
				n.emit(n.sim.Tick(w.now))
			}
		}
		if c := w.controller; c != nil {
			due := slices.DeleteFunc(slices.Clone(c.timers), func(t *timer) bool { return t.due > w.now })
			c.timers = slices.DeleteFunc(c.timers, func(t *timer) bool { return t.due <= w.now && t.period == 0 })
			for _, t := range due {
				t.due += t.period
				t.work()
			}
		}
	}
}

// setDown takes a port's carrier away or gives it back, at both ends of a cable.
func (w *world) setDown(at place, down bool) {
	w.down[at] = down
	if far, ok := farEnd(at); ok {
		w.down[far] = down
	}
	w.recable()
}

func farEnd(at place) (place, bool) {
	for _, c := range cables {
		if i := slices.Index(c[:], at); i >= 0 {
			return c[1-i], true
		}
	}
	return place{}, false
}

func (w *world) recable() {
	for _, n := range w.nodes {
		n.followPorts()
	}
}

// revoke is `weir revoke`, without its wait.
func (w *world) revoke(n *node) {
	n.revoked = true
	if w.controller != nil {
		w.controller.env.Sessions.Switch(n.name()).Expel("revoked")
	}
	n.disconnect()
	w.recable()
}

// run does the work that waits in a queue, ahead of all other.
func (q *queue) run() {
	for len(*q) > 0 {
		work := (*q)[0]
		*q = (*q)[1:]
		work()
	}
}
