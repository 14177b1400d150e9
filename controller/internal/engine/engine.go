// Package engine is the controller's work on frames that miss: it binds hosts,
// answers for the network, checks flows against the policy, and installs them.
//
// A miss goes through these files in turn:
//
//	miss.go        is the sender bound to this port and this address?
//	limits.go      is it asking too much?
//	discovery.go   ARP and neighbor discovery, then dhcp.go and group.go
//	connection.go  the policy's verdict on a flow
//	paths.go       its way through switches and waypoints
//	rules.go       the rules for that way
//	grants.go      or its capabilities, which revoke.go takes back
//
// Everything runs under the sessions' lock, except the methods that say otherwise.
package engine

import (
	"crypto/ed25519"
	"math/rand/v2"
	"net/netip"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/directory"
	"github.com/weirswitch/weir/controller/internal/journal"
	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/controller/internal/store"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/metrics"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/route"
	"github.com/weirswitch/weir/internal/throttle"
)

// MAC is the controller's address among the hosts.
var MAC = control.ControllerMAC

// TickPeriod is how often Tick must be called.
const TickPeriod = 100 * time.Millisecond

// Config connects an engine to the rest of the controller.
type Config struct {
	Sessions *session.Set
	Store    *store.Store
	Replica  control.Replica
	// Services, if set, narrows the policy. Call Apply when it changes.
	Services *directory.Directory
	// Note takes each verdict.
	Note func(journal.Verdict)
	// Station takes IP packets for the controller's own services.
	Station func(ipPacket []byte)
	// Rebound, if set, hears of each change to what is bound, and of every host
	// after Apply. The switches then decide on flows themselves: the engine installs
	// none, and forwards no data.
	Rebound func(Presence)
	// Signer, if set, signs revocations. Flows then travel under capabilities.
	Signer ed25519.PrivateKey
	Log    *zap.Logger
}

// Engine enforces a policy flow by flow.
type Engine struct {
	Config
	registry *registry.Registry
	policy   *policy.Policy
	started  time.Time
	ticks    int
	clerk    clerk
	grantor  *grantor // nil without a Signer

	hosts     map[packet.MAC]*host
	owners    map[netip.Addr]*host
	ports     map[session.End]*edgePort
	waiting   map[packet.MAC]*wait
	held      int // frames, in all
	fragments flow.Fragments
	probes    throttle.Bucket
	copies    throttle.Bucket

	connections map[tuple]*connection // by their request
	dormant     dormant
	trees       map[tuple]*tree
	listeners   map[netip.Addr]map[*host]bool

	switches  map[*session.Switch]*switchState
	graph     route.Graph
	legs      map[legKey][]hop
	boxes     map[string][]session.End // the legs of each middlebox that is up
	boxPorts  map[session.End]bool
	rerouting bool
	sweep     sweeper
	lastMeter uint32
	mod       openflow.FlowMod

	misses   uint64
	verdicts map[string]uint64
	drops    [dropReasons]uint64
}

// Start makes an engine and gives it the stored bindings. The sessions' lock must
// not be held, nor for Close.
func Start(config Config, r *registry.Registry, p *policy.Policy) (*Engine, error) {
	e := &Engine{
		Config: config, registry: r, policy: p, started: time.Now(), lastMeter: rand.Uint32(),
		hosts: map[packet.MAC]*host{}, owners: map[netip.Addr]*host{}, ports: map[session.End]*edgePort{}, waiting: map[packet.MAC]*wait{},
		connections: map[tuple]*connection{}, trees: map[tuple]*tree{}, listeners: map[netip.Addr]map[*host]bool{},
		switches: map[*session.Switch]*switchState{}, legs: map[legKey][]hop{}, verdicts: map[string]uint64{},
	}
	e.probes.Set(maxProbes, maxProbes)
	e.copies.Set(maxCopies, maxCopies)
	e.clerk.start(e)
	if err := binding.Records.Follow(config.Store, func(name string, r *binding.Record) {
		if mac, err := packet.ParseMAC(name); err == nil {
			e.Sessions.Do(func() { e.rebind(mac, r) })
		}
	}); err != nil {
		e.Close()
		return nil, err
	}
	e.Sessions.Do(func() {
		if e.Signer != nil {
			e.startGrantor()
		}
		e.Sessions.Observe(session.Observer{
			Joined: e.joined, Left: func(*session.Switch) { e.findBoxes() }, Port: e.portChanged, Link: e.linkChanged, Report: e.reported,
			PacketIn: e.packetIn, Removed: e.removed,
		})
	})
	return e, nil
}

// Close stops the engine's writing to the store.
func (e *Engine) Close() { e.clerk.close() }

func (e *Engine) now() time.Duration { return time.Since(e.started) }

// Apply puts a new registry and policy in force, and revokes what they forbid.
func (e *Engine) Apply(r *registry.Registry, p *policy.Policy) {
	defer e.reviewGrants(e.registry)
	e.registry, e.policy = r, p
	for _, port := range e.ports {
		port.requests.Set(float64(r.Limits.PortRequests), float64(r.Limits.PortRequests))
	}
	e.findBoxes()
	for _, h := range e.hosts {
		e.adopt(h, h.stored)
		e.announce(h)
	}
	for _, c := range e.connections {
		e.recheck(c)
	}
	e.fell(func(*tree) bool { return true })
	for s := range e.Sessions.Connected() {
		e.deleteKind(s, kindDenial, flow.Match{})
	}
	e.tidy()
}

// Tick does what waits for time to pass. It counts ticks rather than reading the
// clock, so that a stalled controller does not mistake its own silence for a host's.
func (e *Engine) Tick() {
	e.ticks++
	e.tickWaits()
	e.tickSweep()
	if e.ticks%int(time.Second/TickPeriod) == 0 {
		e.tidy()
		e.tickGrantor()
	}
}

// Collect reports the engine's metrics.
func (e *Engine) Collect(m metrics.Sink) {
	present := 0
	for _, h := range e.hosts {
		if h.Present() {
			present++
		}
	}
	m.Gauge("controller_hosts", "Hosts bound to a port.", present)
	m.Gauge("controller_connections", "Flows that this controller has installed.", len(e.connections))
	m.Counter("controller_misses_total", "Frames that switches sent up.", e.misses)
	if g := e.grantor; g != nil {
		m.Counter("controller_capabilities_issued_total", "Capabilities issued.", g.issued)
		m.Counter("controller_capabilities_revoked_total", "Revocations signed.", g.revoked)
	}
	for action, n := range e.verdicts {
		m.Counter("controller_verdicts_total", "Verdicts, by action.", n, "action", action)
	}
	for reason, n := range e.drops {
		m.Counter("controller_drops_total", "Frames dropped before or apart from the policy, by reason.", n, "reason", dropNames[reason])
	}
}

// Why the engine drops a frame, apart from the policy.
const (
	dropMalformed = iota
	dropTagged
	dropUnregistered
	dropWrongPort
	dropSpoofed
	dropLimit
	dropNoHost
	dropNoRoute
	dropStray
	dropForbidden
	dropBusy
	dropPoolEmpty
	dropRevoked
	dropReasons
)

var dropNames = [dropReasons]string{
	"malformed", "tagged", "unregistered", "wrong_port", "spoofed", "limit", "no_host", "no_route", "stray", "forbidden", "busy", "pool_empty", "revoked",
}
