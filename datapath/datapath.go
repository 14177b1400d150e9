// Package datapath moves frames between ports. It asks a Core what to do with
// the first frame of a kind, and keeps the answer in a flow table that its
// workers and the kernel path both read.
//
// One lock covers the core and every change to the table, so a core is a plain
// single-threaded state machine and an invalidation cannot race with the
// decision that it concerns. A frame that hits never takes that lock.
package datapath

import (
	"cmp"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/bpf"
	"github.com/weirswitch/weir/datapath/internal/table"
	"github.com/weirswitch/weir/internal/flow"
)

// Defaults and limits, all chosen.
const (
	DefaultFlows = 1 << 17
	minFlows     = 16
	maxFlows     = table.MaxFlows
	maxWorkers   = 64
	MaxPorts     = 512
	Queues       = 8 // priorities for set-queue; a higher one is sent first

	defaultIdle = 10 * time.Second
	tickPeriod  = 250 * time.Millisecond
	poolChunks  = 8192
)

// Config sets up a Datapath. Zero values take the defaults.
type Config struct {
	Workers    int
	CPUs       []int // to pin the workers to; gives their number if Workers is 0
	Flows      int
	Idle       time.Duration // after which an unused entry leaves the table
	Queues     int           // receive queues that will keep buffers of the workers, to size their pools
	KernelPath bool
	BusyPoll   bool // workers spin rather than sleep
	Log        *zap.Logger
}

// Datapath is the forwarding part of a switch.
type Datapath struct {
	config  Config
	started time.Time
	clock   *time.Duration // a Simulator's
	maps    *bpf.Maps
	noBPF   error // why maps is nil
	release func()
	workers []*worker
	tap     atomic.Pointer[Capture]
	flags   atomic.Uint32 // table.Unwrap and table.Divert
	track   atomic.Bool   // give fragments their ports
	unsent  atomic.Pointer[func() map[flow.Port]uint64]
	drops   [flow.Drops]atomic.Uint64
	stop    chan struct{}
	done    sync.WaitGroup

	changing sync.Mutex // orders additions and removals of ports
	mu       sync.Mutex
	core     Core
	cache    Cache
}

// Check reports a setting that cannot work.
func (c *Config) Check() error {
	switch workers := cmp.Or(c.Workers, len(c.CPUs)); {
	case c.Flows != 0 && (c.Flows < minFlows || c.Flows > maxFlows):
		return fmt.Errorf("flows goes from %d to %d, not %d", minFlows, maxFlows, c.Flows)
	case workers < 0 || workers > maxWorkers:
		return fmt.Errorf("there can be from 1 to %d workers, not %d", maxWorkers, workers)
	case c.Idle < 0:
		return errors.New("flow-idle cannot be negative")
	}
	return nil
}

// New starts a datapath that has no ports and drops everything.
func New(config Config) (*Datapath, error) {
	if err := config.Check(); err != nil {
		return nil, err
	}
	config.Workers = cmp.Or(config.Workers, len(config.CPUs), min(max(runtime.NumCPU()/2, 1), 4))
	config.Flows, config.Idle = cmp.Or(config.Flows, DefaultFlows), cmp.Or(config.Idle, defaultIdle)
	config.Log = cmp.Or(config.Log, zap.NewNop())
	d := &Datapath{config: config, started: time.Now(), stop: make(chan struct{})}
	memory, err := d.allocate(table.Sizes(config.Flows))
	if err != nil {
		return nil, err
	}
	d.cache.init(d, table.New(config.Flows, memory))
	for i := range config.Workers {
		w, err := startWorker(d, i)
		if err != nil {
			d.Close()
			return nil, err
		}
		d.workers = append(d.workers, w)
	}
	d.done.Go(d.keepHouse)
	return d, nil
}

func (d *Datapath) allocate(sizes bpf.Sizes) (memory table.Memory, err error) {
	d.maps, d.noBPF = bpf.NewMaps(sizes)
	if d.noBPF == nil {
		d.release = d.maps.Close
		return table.Memory{Buckets: d.maps.Buckets, Entries: d.maps.Entries, Blocked: d.maps.Blocked}, nil
	}
	memory, d.release, err = table.Plain(sizes)
	return memory, err
}

// Close stops the workers and closes the ports that are left.
func (d *Datapath) Close() error {
	err := d.CloseOffload()
	for _, p := range d.Ports() {
		err = errors.Join(err, d.RemovePort(p.Number))
	}
	close(d.stop)
	for _, w := range d.workers {
		w.wake()
	}
	d.done.Wait()
	for _, w := range d.workers {
		err = errors.Join(err, w.pool.Close(), w.poller.close())
	}
	d.release()
	return err
}

// Now is the datapath's clock, which starts at 0 and never steps.
func (d *Datapath) Now() time.Duration {
	if d.clock != nil {
		return *d.clock
	}
	return time.Since(d.started)
}

// KernelPath reports whether the XDP and tc programs forward frames.
func (d *Datapath) KernelPath() bool { return d.config.KernelPath && d.maps != nil }

// Cache is for a core to keep. It may be used only inside the core's own
// methods and inside Update.
func (d *Datapath) Cache() *Cache { return &d.cache }

// Update runs change while no decision is being made.
func (d *Datapath) Update(change func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	change()
	d.cache.settle()
}

// Barrier returns once neither a worker nor hardware acts on an entry that was
// invalidated before. It must not be called inside Update.
func (d *Datapath) Barrier() {
	if o := d.cache.tier.Load(); o != nil {
		o.use(o.drain)
	}
	d.awaitWorkers()
}

func (d *Datapath) awaitWorkers() {
	for _, w := range d.workers {
		round := w.round.Load()
		for spins := 0; round%2 == 1 && w.round.Load() == round; spins++ {
			runtime.Gosched()
			if spins > 50 {
				time.Sleep(20 * time.Microsecond)
			}
		}
	}
}

// SetCore replaces the core, and tells it of the ports that are up.
func (d *Datapath) SetCore(core Core) {
	d.Update(func() {
		d.core = core
		d.cache.Flush()
		for _, n := range d.cache.up {
			core.Port(n, true)
		}
	})
}

// Features are ways of reading frames that only some cores want.
type Features struct {
	Unwrap    bool // keys describe the frame inside Weir's encapsulations
	Divert    bool // control frames belong to the manager and are never forwarded
	Fragments bool // every fragment's key has its datagram's ports
}

func (c *Cache) features() Features {
	flags := c.datapath.flags.Load()
	return Features{Unwrap: flags&table.Unwrap != 0, Divert: flags&table.Divert != 0, Fragments: c.datapath.track.Load()}
}

// SetFeatures turns on the features that are set, and the others off. A change empties
// the flow table, whose keys were read the old way.
func (c *Cache) SetFeatures(f Features) {
	if f == c.features() {
		return
	}
	var flags uint32
	if f.Unwrap {
		flags |= table.Unwrap
	}
	if f.Divert {
		flags |= table.Divert
	}
	c.datapath.flags.Store(flags)
	c.datapath.track.Store(f.Fragments)
	c.publishAll()
	c.Flush()
}

// Enable turns on the features that are set, and leaves the others as they are.
func (c *Cache) Enable(f Features) {
	on := c.features()
	c.SetFeatures(Features{Unwrap: on.Unwrap || f.Unwrap, Divert: on.Divert || f.Divert, Fragments: on.Fragments || f.Fragments})
}

// StopUnwrapping turns Features.Unwrap off again.
func (c *Cache) StopUnwrapping() {
	f := c.features()
	f.Unwrap = false
	c.SetFeatures(f)
}

// countDrop counts a frame that was dropped outside the workers.
func (d *Datapath) countDrop(reason flow.Drop) { d.drops[reason].Add(1) }

func (d *Datapath) keepHouse() {
	ticker := time.NewTicker(tickPeriod)
	defer ticker.Stop()
	for tick := 0; ; {
		select {
		case <-d.stop:
			return
		case <-d.cache.crowded:
		case <-ticker.C:
			tick++
			if tick%2 == 0 {
				d.harvest()
			}
			d.Update(func() {
				d.cache.narrow()
				if d.core != nil {
					d.core.Tick(d.Now())
				}
			})
		}
		d.reclaim()
	}
}

// Harvest brings accounts and statistics up to date, which otherwise happens
// twice a second, and removes idle entries. It must not be called inside
// Update.
func (d *Datapath) Harvest() {
	if o := d.cache.tier.Load(); o != nil {
		o.use(o.poll)
	}
	d.harvest()
}

// harvest leaves out the hardware, which may be slow to answer.
func (d *Datapath) harvest() {
	const stride = 2048 // entries for each turn at the lock
	for from, more := table.ID(1), true; more; from += stride {
		d.Update(func() { more = d.cache.sweep(from, from+stride) })
	}
}

// reclaim frees removed entries once no reader can hold them.
func (d *Datapath) reclaim() {
	var removed []table.ID
	d.Update(func() { removed, d.cache.removed = d.cache.removed, nil })
	if len(removed) == 0 {
		return
	}
	d.awaitWorkers()
	if d.KernelPath() {
		if err := d.maps.Quiesce(); err != nil {
			d.config.Log.Error("cannot wait for the kernel path, so entries stay out of use", zap.Error(err))
			d.Update(func() { d.cache.removed = append(d.cache.removed, removed...) })
			return
		}
	}
	for some := range slices.Chunk(removed, 2048) {
		d.Update(func() { d.cache.free(some) })
	}
}
