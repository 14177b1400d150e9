package datapath

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/datapath/internal/table"
	"github.com/weirswitch/weir/datapath/offload"
	"github.com/weirswitch/weir/internal/flow"
)

// This file is the half of the hardware tier that calls the device, always
// outside the datapath's lock. Every 0.4 s a round reads its counters and
// gives it the busiest entries.

// Defaults and limits of the hardware tier, all chosen.
const (
	offloadPeriod  = 400 * time.Millisecond
	defaultBusy    = 16
	defaultPause   = 30 * time.Second
	maxInstalls    = 4096 // in one round
	offloadLockRun = 1024 // flows for each turn at the lock
)

// OffloadConfig sets up the hardware tier. Zero values take the defaults.
type OffloadConfig struct {
	// Loose offloads flows although the device takes some unusual frames for
	// theirs: fragments, and those with options, odd tags or malformed headers.
	Loose bool
	Busy  uint32        // frames in one round that make an entry worth offloading
	Pause time.Duration // before a device that failed gets flows again
	// Isolate takes down the interfaces of a device that cannot be flushed.
	Isolate func(interfaces []string)
}

// OffloadState says whether a device is in use.
type OffloadState string

// The states.
const (
	OffloadActive OffloadState = "active"
	OffloadPaused OffloadState = "paused" // it failed and was flushed
	OffloadLost   OffloadState = "lost"   // it could not be flushed, and its ports are down
)

// OffloadStats describes the hardware tier.
type OffloadStats struct {
	Device    string       `json:"device"`
	State     OffloadState `json:"state"`
	Error     string       `json:"error"` // the last failure
	Loose     bool         `json:"loose"`
	Ports     []string     `json:"ports"`
	Flows     int          `json:"flows"`
	Capacity  int          `json:"capacity"`
	Packets   uint64       `json:"packets"`
	Bytes     uint64       `json:"bytes"`
	Installs  uint64       `json:"installs"`
	Evictions uint64       `json:"evictions"`
	Refused   uint64       `json:"refused"` // times that a busy entry could not be expressed
	NoRoom    uint64       `json:"no_room"` // times that one found no place
	Failures  uint64       `json:"failures"`
}

type tier struct {
	cache  *Cache
	config OffloadConfig
	info   offload.Info
	bell   chan struct{} // says that there is something to withdraw
	offloadBook

	mu        sync.Mutex // taken before the datapath's lock; covers the rest
	device    offload.Device
	installed map[offload.ID]*resident
	lastID    offload.ID
	ports     []offload.Port // as the device knows them; nil if it must be told
	resume    time.Duration  // the end of a pause
	gone      bool           // lost or closed, and never to be called again
}

// Offload puts a device in front of the flow table. The datapath closes it,
// also if Offload fails.
func (d *Datapath) Offload(device offload.Device, config OffloadConfig) error {
	config.Busy, config.Pause = cmp.Or(config.Busy, defaultBusy), cmp.Or(config.Pause, defaultPause)
	o := &tier{cache: &d.cache, config: config, info: device.Info(), bell: make(chan struct{}, 1), device: device, installed: map[offload.ID]*resident{}}
	o.offloadBook = offloadBook{
		byEntry: map[table.ID]*resident{}, byMatch: map[offload.Match]*resident{}, refused: map[table.ID]bool{}, heat: make([]uint32, len(d.cache.plans)),
		stats: OffloadStats{Device: o.info.Name, State: OffloadActive, Loose: config.Loose, Capacity: o.info.Capacity},
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if !d.cache.tier.CompareAndSwap(nil, o) {
		return errors.Join(errors.New("a switch offloads to one device"), device.Close())
	}
	if err := o.tellPorts(); err != nil {
		o.gone = true
		d.cache.tier.Store(nil)
		return errors.Join(err, device.Close())
	}
	d.done.Go(o.run)
	return nil
}

// OffloadStats reads the device's counters and reports, if there is a device.
func (d *Datapath) OffloadStats() (s OffloadStats, ok bool) {
	o := d.cache.tier.Load()
	if o == nil {
		return s, false
	}
	o.use(o.poll)
	d.Update(func() {
		s = o.stats
		s.Flows = len(o.byEntry)
	})
	return s, true
}

func (o *tier) update(change func()) { o.cache.datapath.Update(change) }

func (o *tier) ring() {
	select {
	case o.bell <- struct{}{}:
	default:
	}
}

func (o *tier) run() {
	ticker := time.NewTicker(offloadPeriod)
	defer ticker.Stop()
	for {
		select {
		case <-o.cache.datapath.stop:
			return
		case <-o.bell:
			o.use(o.drain)
		case <-ticker.C:
			o.round()
		}
	}
}

// use runs work with the device to itself, and deals with a failure.
func (o *tier) use(work func() error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.gone {
		return
	}
	if err := work(); err != nil {
		o.fail(err)
	}
}

// drain removes the flows that were withdrawn.
func (o *tier) drain() error {
	var leaving []*resident
	o.update(func() { leaving, o.withdrawn = o.withdrawn, nil })
	for _, r := range leaving {
		if o.installed[r.id] == nil {
			continue
		}
		last, err := o.device.Remove(r.id)
		if err != nil {
			return fmt.Errorf("removing a flow: %w", err)
		}
		delete(o.installed, r.id)
		o.update(func() { o.credit(r, last) })
	}
	return nil
}

func (o *tier) poll() error {
	type reading struct {
		*resident
		offload.Counts
	}
	var readings []reading
	err := o.device.Counters(func(id offload.ID, n offload.Counts) {
		if r := o.installed[id]; r != nil && n.Packets > 0 {
			readings = append(readings, reading{r, n})
		}
	})
	for some := range slices.Chunk(readings, offloadLockRun) {
		o.update(func() {
			for _, each := range some {
				o.credit(each.resident, each.Counts)
			}
		})
	}
	if err != nil {
		return fmt.Errorf("reading counters: %w", err)
	}
	return nil
}

func (o *tier) tellPorts() error {
	var ports []offload.Port
	changed := false
	o.update(func() {
		ports = o.listPorts()
		if changed = o.ports == nil || !slices.Equal(ports, o.ports); changed {
			o.withdrawAll()
		}
	})
	if err := o.drain(); err != nil || !changed {
		return err
	}
	own, err := o.device.SetPorts(slices.Clone(ports))
	if err != nil {
		return fmt.Errorf("setting up the ports: %w", err)
	}
	o.ports = ports
	o.update(func() { o.adopt(own) })
	return nil
}

type candidate struct {
	entry table.ID
	heat  uint64
}

// victim is a resident with its frames in the round that has just ended.
type victim struct {
	*resident
	heat uint64
}

func (o *tier) round() {
	o.cache.datapath.harvest()
	o.use(o.poll)
	o.use(o.tellPorts)
	var (
		busy []candidate
		idle []victim
	)
	o.use(func() error {
		o.update(func() {
			if o.stats.State == OffloadPaused && o.cache.Now() >= o.resume {
				o.stats.State = OffloadActive
			}
			for _, id := range o.candidates {
				busy = append(busy, candidate{id, uint64(o.heat[id])})
			}
			o.candidates = o.candidates[:0]
			clear(o.heat)
			for _, r := range o.byEntry {
				if !r.young && len(busy) > 0 {
					idle = append(idle, victim{r, r.recent})
				}
				r.recent, r.young = 0, false
			}
		})
		return nil
	})
	slices.SortFunc(busy, func(a, b candidate) int { return cmp.Compare(b.heat, a.heat) })
	slices.SortFunc(idle, func(a, b victim) int { return cmp.Compare(a.heat, b.heat) })
	// The device is let go after each flow, so that a Barrier waits for one at most.
	for start, first := time.Now(), o.lastID; len(busy) > 0 && o.lastID-first < maxInstalls && time.Since(start) < offloadPeriod; busy = busy[1:] {
		o.use(func() error { return o.admit(busy[0], &idle) })
	}
}

// admit installs a candidate's flow. If there is no room, it takes the place of
// the idlest flow, provided that this had under half of its traffic.
func (o *tier) admit(c candidate, idle *[]victim) error {
	var r *resident
	o.update(func() {
		if o.stats.State != OffloadActive || c.heat < uint64(o.config.Busy) {
			return
		}
		f, ok := o.propose(c.entry)
		if !ok {
			return
		}
		if len(o.byEntry) >= o.info.Capacity && !o.evict(idle, c.heat/2) {
			o.stats.NoRoom++
			return
		}
		r = o.enrol(c.entry, f)
	})
	if r == nil {
		return nil
	}
	if err := o.drain(); err != nil {
		return err
	}
	// Had it been withdrawn before that drain, no later one would remove it.
	stands := false
	if o.update(func() { stands = r.entry != 0 }); !stands {
		return nil
	}
	err := o.device.Install(r.id, r.flow)
	full, unsupported := errors.Is(err, offload.ErrFull), errors.Is(err, offload.ErrUnsupported)
	if err == nil {
		o.installed[r.id] = r
	} else if !full && !unsupported {
		return fmt.Errorf("installing a flow: %w", err)
	}
	o.update(func() {
		switch {
		case err == nil:
			o.stats.Installs++
			return
		case full: // the device is smaller than it says, or two flows want one slot
			o.stats.NoRoom++
			o.evict(idle, 1)
		case r.entry != 0:
			o.stats.Refused++
			o.refused[r.entry] = true
		}
		if r.entry != 0 {
			o.withdraw(r)
		}
	})
	return nil
}

// evict withdraws the idlest flow if it had fewer frames than below.
func (o *tier) evict(idle *[]victim, below uint64) bool {
	for len(*idle) > 0 && (*idle)[0].heat < max(below, 1) {
		r := (*idle)[0].resident
		if *idle = (*idle)[1:]; r.entry != 0 {
			o.stats.Evictions++
			o.withdraw(r)
			return true
		}
	}
	return false
}

// fail empties a device that can no longer be trusted. If even that fails, it
// may go on forwarding what was revoked, and only its links can stop it.
func (o *tier) fail(cause error) {
	d, stuck := o.cache.datapath, o.device.Flush()
	clear(o.installed)
	o.ports, o.resume, o.gone = nil, d.Now()+o.config.Pause, stuck != nil
	var (
		names   []string
		links   = map[flow.Port]Link{}
		already bool
	)
	o.update(func() {
		o.withdrawAll()
		already, names = o.stats.State == OffloadPaused, o.stats.Ports
		o.withdrawn, o.stats.State, o.stats.Error = nil, OffloadPaused, cause.Error()
		if o.stats.Failures++; stuck == nil {
			return
		}
		o.stats.State, o.stats.Error = OffloadLost, fmt.Sprintf("%v; then flushing: %v", cause, stuck)
		for n, p := range o.cache.ports {
			if p.offloaded {
				p.condemned, links[n] = true, p.link
			}
		}
	})
	if stuck == nil {
		if !already {
			d.config.Log.Error("the offload device failed and was flushed; its flows are back in software", zap.Error(cause), zap.Duration("pause", o.config.Pause))
		}
		return
	}
	d.config.Log.Error("the offload device cannot be flushed, so its ports go down; reset it and restart the switch",
		zap.Error(errors.Join(cause, stuck)), zap.Strings("ports", names))
	for n, link := range links {
		d.SetLink(n, link)
	}
	if o.config.Isolate != nil {
		o.config.Isolate(names)
	}
}

// CloseOffload empties and closes the device, if there is one. Close does so too.
func (d *Datapath) CloseOffload() error {
	o := d.cache.tier.Load()
	if o == nil {
		return nil
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if d.cache.tier.Load() != o {
		return nil
	}
	o.gone = true
	defer d.cache.tier.Store(nil) // until then, a Barrier must wait
	return o.device.Close()
}
