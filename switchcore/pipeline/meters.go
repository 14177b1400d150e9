package pipeline

import (
	"fmt"
	"sync/atomic"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/throttle"
)

// A meter is a hook, so workers run it without the lock.
type meter struct {
	openflow.Meter
	created time.Duration
	rules   users
	seen    tally
	bands   atomic.Pointer[[]band]
}

type tally struct{ packets, bytes atomic.Uint64 }

func (t *tally) add(bytes int) {
	t.packets.Add(1)
	t.bytes.Add(uint64(bytes))
}

func (t *tally) counts() openflow.Counts {
	return openflow.Counts{Packets: t.packets.Load(), Bytes: t.bytes.Load()}
}

type band struct {
	openflow.Band
	perPacket bool
	bucket    throttle.Bucket
	over      tally
}

// MeterMod adds, changes or deletes meters.
func (p *Pipeline) MeterMod(mod *openflow.MeterMod) error {
	m := p.meters[mod.ID]
	switch {
	case mod.Command == openflow.Delete:
		for _, m := range pick(p.meters, mod.ID, openflow.AllMeters) {
			for r := range m.rules {
				p.remove(r, openflow.RemovedDelete)
			}
			delete(p.meters, m.ID)
			p.changes++
		}
		return nil
	case mod.ID == 0 || mod.ID > openflow.MaxMeter:
		return openflow.ErrInvalidMeter
	case mod.Command == openflow.Add && m != nil:
		return openflow.ErrMeterExists
	case mod.Command == openflow.Modify && m == nil:
		return openflow.ErrUnknownMeter
	case m == nil && len(p.meters) == MaxMeters:
		return openflow.ErrOutOfMeters
	}
	bands, err := makeBands(&mod.Meter)
	if err != nil {
		return err
	}
	if m == nil {
		m = &meter{created: p.cache.Now(), rules: users{}}
		m.ID, p.meters[mod.ID] = mod.ID, m
	}
	m.Flags, m.Bands = mod.Flags, mod.Bands
	m.bands.Store(&bands)
	p.changes++
	return nil
}

func makeBands(m *openflow.Meter) ([]band, error) {
	perPacket := m.Flags&openflow.MeterPackets != 0
	if perPacket && m.Flags&openflow.MeterKbps != 0 {
		return nil, openflow.ErrMeterBadFlags
	}
	if len(m.Bands) > MaxBands {
		return nil, openflow.ErrOutOfBands
	}
	bands := make([]band, len(m.Bands))
	for i, b := range m.Bands {
		if b.Rate == 0 {
			return nil, openflow.ErrMeterBadRate
		}
		rate, burst := float64(b.Rate), float64(b.Rate) // a second's worth, as in Open vSwitch
		if m.Flags&openflow.MeterBurst != 0 && b.Burst != 0 {
			burst = float64(b.Burst)
		}
		if !perPacket {
			const bytesPerKilobit = 125
			rate, burst = rate*bytesPerKilobit, burst*bytesPerKilobit
		}
		bands[i].Band, bands[i].perPacket = b, perPacket
		bands[i].bucket.Set(rate, burst)
	}
	return bands, nil
}

// Run applies the band with the highest rate that the frame exceeds.
func (m *meter) Run(p *datapath.Packet) flow.Drop {
	frame, bands := p.Bytes(), *m.bands.Load()
	m.seen.add(len(frame))
	var worst *band
	for i := range bands {
		b, cost := &bands[i], len(frame)
		if b.perPacket {
			cost = 1
		}
		if !b.bucket.Take(p.Now, cost) && (worst == nil || b.Rate > worst.Rate) {
			worst = b
		}
	}
	if worst == nil {
		return flow.NoDrop
	}
	if worst.over.add(len(frame)); worst.Type == openflow.BandDrop {
		return flow.DropMeter
	}
	// Only the assured-forwarding code points of RFC 2597 have a drop precedence.
	var l packet.Layout
	l.Parse(frame, false)
	dscp := l.TOS(frame) >> 2
	if class, precedence := dscp>>3, int(dscp>>1&3); class >= 1 && class <= 4 && precedence > 0 && dscp&1 == 0 {
		l.SetTOS(frame, uint8(min(precedence+int(worst.Precedence), 3))<<3, 3<<3)
	}
	return flow.NoDrop
}

func (m *meter) String() string { return fmt.Sprint("meter:", m.ID) }

// Meters describes one meter, or AllMeters.
func (p *Pipeline) Meters(id openflow.MeterID) (list []openflow.Meter) {
	for _, m := range pick(p.meters, id, openflow.AllMeters) {
		list = append(list, m.Meter)
	}
	return list
}

// MeterStats counts the use of one meter, or of AllMeters.
func (p *Pipeline) MeterStats(id openflow.MeterID) (list []openflow.MeterStats) {
	for _, m := range pick(p.meters, id, openflow.AllMeters) {
		s := openflow.MeterStats{ID: m.ID, Flows: uint32(len(m.rules)), Age: p.cache.Now() - m.created, Counts: m.seen.counts()}
		bands := *m.bands.Load()
		for i := range bands {
			s.Bands = append(s.Bands, bands[i].over.counts())
		}
		list = append(list, s)
	}
	return list
}
