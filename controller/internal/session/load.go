package session

import (
	"maps"
	"time"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/openflow"
)

// Times, both chosen.
const (
	samplePeriod = time.Second
	sampleLife   = 30 * time.Second // an older sample says nothing of now
)

// Rate is a port's traffic per second.
type Rate struct{ RxBits, TxBits, RxPackets, TxPackets float64 }

type load struct {
	asked  time.Time
	asking bool
	last   map[flow.Port]openflow.PortStats
	rates  map[flow.Port]Rate
}

// Load gives the rates between the last two samples, and asks for the next. So a
// switch is asked only while somebody looks, and no more often for many.
func (s *Switch) Load(now time.Time) map[flow.Port]Rate {
	l := &s.load
	since := now.Sub(l.asked)
	if since > sampleLife {
		l.last, l.rates = map[flow.Port]openflow.PortStats{}, map[flow.Port]Rate{}
	}
	if l.asking || since < samplePeriod {
		return l.rates
	}
	l.asked, l.asking = now, true
	maps.DeleteFunc(l.last, func(n flow.Port, _ openflow.PortStats) bool { return !s.Up(n) })
	maps.DeleteFunc(l.rates, func(n flow.Port, _ Rate) bool { return !s.Up(n) })
	s.Ask(&openflow.Request{Kind: openflow.KindPortStats, Port: flow.PortAny}, func(part *openflow.Reply, ok bool) {
		l.asking = ok && part.More
		for i := 0; ok && i < len(part.PortStats); i++ {
			if p := part.PortStats[i]; s.Up(p.Port) {
				l.note(p)
			}
		}
	})
	return l.rates
}

// note goes by the switch's clock. Figures that went back belong to a new port.
func (l *load) note(p openflow.PortStats) {
	old, known := l.last[p.Port]
	l.last[p.Port] = p
	if !known || p.Age <= old.Age || p.Rx.Bytes < old.Rx.Bytes || p.Tx.Bytes < old.Tx.Bytes || p.Rx.Packets < old.Rx.Packets || p.Tx.Packets < old.Tx.Packets {
		delete(l.rates, p.Port)
		return
	}
	per := func(n uint64) float64 { return float64(n) / (p.Age - old.Age).Seconds() }
	l.rates[p.Port] = Rate{8 * per(p.Rx.Bytes-old.Rx.Bytes), 8 * per(p.Tx.Bytes-old.Tx.Bytes), per(p.Rx.Packets - old.Rx.Packets), per(p.Tx.Packets - old.Tx.Packets)}
}
