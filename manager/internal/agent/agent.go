// Package agent is a switch's end of OpenFlow 1.3. It keeps the connections to
// controllers, and applies what they send to a pipeline.
package agent

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/metrics"
	"github.com/weirswitch/weir/manager/ports"
	"github.com/weirswitch/weir/switchcore/pipeline"
)

// Defaults and limits, all chosen.
const (
	DefaultMissRate = 15_000
	MaxControllers  = 16 // and as many listeners
	MaxAccepted     = 64 // connections to each listener

	defaultProbe = 5 * time.Second
)

// Ports is the ports of the switch, as a ports.Set has them.
type Ports interface {
	List() []ports.Status
	Subscribe(func(ports.Event))
}

// Config sets up an Agent.
type Config struct {
	DatapathID uint64
	Normal     datapath.Core // for the NORMAL port, and when standalone
	Standalone bool          // Normal decides while no controller is connected
	RulesFile  string        // keeps rules, groups and meters, if not empty
	MissRate   int           // packet-ins a second from each port; 0 for the default
	Probe      time.Duration // silence after which an echo is sent; 0 for the default
	TLS        *tls.Config   // from LoadTLS, for ssl: and pssl:
	Log        *zap.Logger
}

// Agent serves the controllers of one switch.
type Agent struct {
	config   Config
	dp       *datapath.Datapath
	pipeline *pipeline.Pipeline
	ports    Ports
	limiter  limiter
	ctx      context.Context
	stop     context.CancelFunc
	running  sync.WaitGroup

	ready                                  atomic.Pointer[[]*Conn] // past their hello; replaced under the datapath's lock
	packetIns, flowMods, refused, rejected atomic.Uint64
	overruns                               atomic.Uint64

	// Under the datapath's lock.
	generation    uint64
	hasGeneration bool
	dropFragments bool
	readOnly      bool
	portAdded     map[flow.Port]time.Duration

	mu     sync.Mutex // also orders additions to running before Close
	dialed []*dialer

	saved uint64 // the pipeline's Changes in RulesFile
}

// New makes a pipeline, with the saved rules if there are any. The caller
// makes Pipeline the datapath's core, and then connects or listens.
func New(dp *datapath.Datapath, set Ports, config Config) (*Agent, error) {
	config.Probe, config.Log = cmp.Or(config.Probe, defaultProbe), cmp.Or(config.Log, zap.NewNop())
	a := &Agent{config: config, dp: dp, ports: set, portAdded: map[flow.Port]time.Duration{}}
	a.limiter.rate = float64(cmp.Or(config.MissRate, DefaultMissRate))
	a.ready.Store(new([]*Conn))
	dp.Update(func() {
		a.pipeline = pipeline.New(dp.Cache(), pipeline.Config{Normal: config.Normal, PacketIn: a.packetIn, Removed: a.removed})
		a.pipeline.SetStandalone(config.Standalone)
	})
	if config.RulesFile != "" {
		if err := a.restore(); err != nil {
			return nil, fmt.Errorf("%s: %w\n  move the file away to start without its rules", config.RulesFile, err)
		}
	}
	a.ctx, a.stop = context.WithCancel(context.Background())
	if config.RulesFile != "" {
		a.running.Go(a.keepSaving)
	}
	set.Subscribe(a.portEvent)
	return a, nil
}

// Pipeline is the core that the agent programs. Its methods need the datapath's lock.
func (a *Agent) Pipeline() *pipeline.Pipeline { return a.pipeline }

// SetReadOnly stops tools, which are the passive connections, from changing anything or
// sending frames, or lets them again. It needs the datapath's lock.
func (a *Agent) SetReadOnly(on bool) { a.readOnly = on }

// Close ends every connection and saves the rules. The datapath must still run.
func (a *Agent) Close() error {
	a.mu.Lock()
	a.stop()
	a.mu.Unlock()
	a.running.Wait()
	if a.config.RulesFile == "" {
		return nil
	}
	return a.save()
}

// enter counts a goroutine that Close must wait for.
func (a *Agent) enter() error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.ctx.Err() != nil {
		return net.ErrClosed
	}
	a.running.Add(1)
	return nil
}

// sleep reports false if the agent closed first.
func (a *Agent) sleep(d time.Duration) bool {
	select {
	case <-a.ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

func (a *Agent) conns() []*Conn { return *a.ready.Load() }

// setReady adds or removes a connection, and applies the fail mode.
func (a *Agent) setReady(c *Conn, ready bool) {
	a.dp.Update(func() {
		had := a.controlled()
		list := slices.DeleteFunc(slices.Clone(a.conns()), func(other *Conn) bool { return other == c })
		if ready {
			list = append(list, c)
		}
		a.ready.Store(&list)
		// A switch that is stopping must not forward past its rules meanwhile.
		if a.config.Standalone && had != a.controlled() && a.ctx.Err() == nil {
			a.pipeline.SetStandalone(had)
		}
	})
}

func (a *Agent) controlled() bool {
	return slices.ContainsFunc(a.conns(), func(c *Conn) bool { return !c.options.Passive })
}

// Status describes a connection, or a controller that the switch is calling.
type Status struct {
	Name      string `json:"name"`
	Passive   bool   `json:"passive"`
	Connected bool   `json:"connected"`
	Role      string `json:"role"`
	AgeMS     int64  `json:"age_ms"`
	Dropped   uint64 `json:"dropped_packet_ins"`
	LastError string `json:"last_error"`
}

// Controllers lists the connections, and the controllers that are out of reach.
func (a *Agent) Controllers() []Status {
	list := []Status{}
	for _, c := range a.conns() {
		list = append(list, Status{
			Name: c.name, Passive: c.options.Passive, Connected: true, Role: c.Role().String(),
			AgeMS: time.Since(c.started).Milliseconds(), Dropped: c.misses.dropped.Load(),
		})
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, d := range a.dialed {
		if !slices.ContainsFunc(list, func(s Status) bool { return s.Name == d.name }) {
			list = append(list, Status{Name: d.name, LastError: d.lastError})
		}
	}
	return list
}

// Collect reports the agent's metrics.
func (a *Agent) Collect(m metrics.Sink) {
	rules := 0
	a.dp.Update(func() {
		for _, t := range a.pipeline.Tables() {
			rules += int(t.Active)
		}
	})
	m.Gauge("openflow_rules", "Rules in all tables.", rules)
	m.Gauge("openflow_connections", "OpenFlow connections, of tools too.", len(a.conns()))
	m.Flag("openflow_controlled", "Whether a controller is connected.", a.controlled())
	m.Counter("openflow_packet_ins_total", "Frames queued for a controller.", a.packetIns.Load())
	m.Counter("openflow_flow_mods_total", "Flow-mods received.", a.flowMods.Load())
	m.Counter("openflow_errors_total", "Messages answered with an error.", a.refused.Load())
	m.Counter("openflow_rejected_connections_total", "Connections beyond a listener's limit.", a.rejected.Load())
	m.Counter("openflow_overruns_total", "Connections ended for leaving too much unread.", a.overruns.Load())
}
