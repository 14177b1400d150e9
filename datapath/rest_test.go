package datapath

import (
	"sync/atomic"
	"testing"

	"github.com/weirswitch/weir/datapath/port"
	"github.com/weirswitch/weir/datapath/port/memory"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/packet/packettest"
)

// watched is a port that counts how often a worker looks at it.
type watched struct {
	*memory.Port
	looks atomic.Int64
}

type watchedLane struct {
	port.Lane
	looks *atomic.Int64
}

func (w *watched) Open(pool *port.Pool, worker, workers int) (port.Lane, error) {
	l, err := w.Port.Open(pool, worker, workers)
	return watchedLane{l, &w.looks}, err
}

func (l watchedLane) Receive(frames []port.Frame) int { l.looks.Add(1); return l.Lane.Receive(frames) }
func (l watchedLane) Busy() bool                      { l.looks.Add(1); return l.Lane.Busy() }

func TestASilentPortCostsNothingAndStillWakesTheWorker(t *testing.T) {
	d, ports := start(t, Config{}, forward)
	w, frame := d.workers[0], packettest.UDP(1, 2, 9)
	var others []*watched
	for n := range flow.Port(2 * maxHot) {
		others = append(others, &watched{Port: memory.New("other")})
		if err := d.AddPort(3+n, others[n]); err != nil {
			t.Fatal(err)
		}
		d.SetLink(3+n, Link{Up: true})
	}
	burst := func(from *memory.Port, frames int) {
		w.call(func() {
			for range frames {
				from.Inject(frame)
			}
		})
		nstest.Eventually(t, "the burst has passed", func() bool { return len(ports[2].Sent()) == frames })
		for range frames {
			<-ports[2].Sent()
		}
	}
	for _, other := range others { // more than can be hot
		burst(other.Port, hotBatch)
		burst(other.Port, 1)
	}
	nstest.Eventually(t, "every lane has cooled", func() (cool bool) {
		w.call(func() { cool = len(w.hot)+len(w.active) == 0 })
		return cool
	})
	before := others[0].looks.Load()
	for range 20 {
		burst(ports[1], batchSize)
	}
	if looks := others[0].looks.Load() - before; looks > 0 {
		t.Errorf("the worker looked at a silent port %d times", looks)
	}
	for _, other := range others {
		burst(other.Port, 1)
	}
}
