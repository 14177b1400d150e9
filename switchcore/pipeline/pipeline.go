// Package pipeline is the switch core that OpenFlow 1.3 describes: tables of
// rules, groups and meters.
//
// A decision walks the tables once for a kind of frame, and flattens what it
// meets into one list of actions for the datapath to cache. Every method
// follows the rule of datapath.Cache, and every error is an openflow.Error.
package pipeline

import (
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/datapath/port"
	"github.com/weirswitch/weir/internal/classifier"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/packet"
)

// Limits, all chosen.
const (
	MaxRules   = 1 << 20
	MaxGroups  = 1 << 16
	maxBuckets = 1024
	MaxMeters  = 1 << 16
	MaxBands   = 8

	maxActions = 1024 // in one list
	maxSteps   = 8192 // actions and groups in one decision
	maxChain   = 32   // groups within groups
)

// Config connects a pipeline to the rest of the switch.
type Config struct {
	// Normal decides for the NORMAL port, and for everything while standalone.
	Normal datapath.Core
	// PacketIn takes a frame for the controller, or reports that it has no room.
	// Workers call it outside the lock, and it must not block.
	PacketIn func(*openflow.PacketIn) bool
	// Removed takes the notice of a rule that asked for one. It must not block.
	Removed func(*openflow.FlowRemoved)
}

// Pipeline is an OpenFlow switch's tables.
type Pipeline struct {
	cache  *datapath.Cache
	config Config
	tables [openflow.Tables]table
	rules  int
	timers timers
	bans   classifier.Classifier[*Rule] // rules that drop one address on one port
	groups map[openflow.GroupID]*group
	meters map[openflow.MeterID]*meter
	walk   walk

	ports         map[flow.Port]openflow.PortConfig
	dropFragments bool
	standalone    bool
	changes       uint64
}

// New makes a pipeline with empty tables.
func New(cache *datapath.Cache, config Config) *Pipeline {
	return &Pipeline{
		cache: cache, config: config,
		groups: map[openflow.GroupID]*group{}, meters: map[openflow.MeterID]*meter{}, ports: map[flow.Port]openflow.PortConfig{},
	}
}

// Changes grows with each change to rules, groups or meters.
func (p *Pipeline) Changes() uint64 { return p.changes }

// Port passes the news on, and blocks hosts on a port that is new.
func (p *Pipeline) Port(n flow.Port, up bool) {
	p.reviewBans(new(flow.Match).With(flow.InPort, uint64(n)))
	if p.config.Normal != nil {
		p.config.Normal.Port(n, up)
	}
}

// Tick removes the rules whose time is up.
func (p *Pipeline) Tick(now time.Duration) {
	p.expire(now)
	if p.config.Normal != nil {
		p.config.Normal.Tick(now)
	}
}

// PortConfig is what SetPortConfig set.
func (p *Pipeline) PortConfig(n flow.Port) openflow.PortConfig { return p.ports[n] }

// SetPortConfig stops or lets a port receive, forward and cause packet-ins.
func (p *Pipeline) SetPortConfig(n flow.Port, config openflow.PortConfig) {
	if p.ports[n] == config {
		return
	}
	if p.ports[n] = config; config == 0 {
		delete(p.ports, n)
	}
	p.cache.Flush()
}

// SetDropFragments chooses OpenFlow's FRAG_DROP over FRAG_NORMAL.
func (p *Pipeline) SetDropFragments(drop bool) {
	if p.dropFragments != drop {
		p.dropFragments = drop
		p.cache.Flush()
	}
}

// SetStandalone sets the rules aside, and lets Normal decide, or undoes that.
func (p *Pipeline) SetStandalone(on bool) {
	if p.standalone != on {
		p.standalone = on
		p.reviewBans(new(flow.Match))
		p.cache.Flush()
	}
}

// PacketOut carries out a controller's actions on its frame.
func (p *Pipeline) PacketOut(m *openflow.PacketOut) error {
	switch {
	case m.In == 0 || m.In > flow.MaxPort && m.In < flow.PortController:
		return openflow.ErrBadPort
	case len(m.Frame) < packet.EthernetLen || len(m.Frame) > port.MaxFrame:
		return openflow.ErrBadPacket
	}
	if err := p.checkActions(m.Actions, true); err != nil {
		return err
	}
	p.cache.Execute(m.In, m.Frame, func(q *datapath.Query) {
		w := p.begin(q)
		w.table = openflow.AllTables
		w.apply(m.Actions)
		w.finish()
	})
	return nil
}
