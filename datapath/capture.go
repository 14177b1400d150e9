package datapath

import (
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/weirswitch/weir/internal/flow"
)

const captureDepth = 4096

// Captured is a copy of a frame that entered or left a port.
type Captured struct {
	Port  flow.Port
	Out   bool
	Time  time.Time
	Frame []byte
}

// Capture copies frames for a reader. While it is open the kernel path and
// hardware hand every frame to the workers, so that none is missed.
type Capture struct {
	datapath *Datapath
	ports    []flow.Port
	frames   chan Captured
	missed   atomic.Uint64
}

// Capture starts copying the frames of these ports, or of all if none is named.
func (d *Datapath) Capture(ports []flow.Port) (*Capture, error) {
	c := &Capture{datapath: d, ports: ports, frames: make(chan Captured, captureDepth)}
	if !d.tap.CompareAndSwap(nil, c) {
		return nil, errors.New("another capture is running on this switch")
	}
	d.Update(func() {
		d.cache.publishAll()
		if o := d.cache.tier.Load(); o != nil {
			o.withdrawAll()
		}
	})
	d.Barrier()
	return c, nil
}

// Frames yields the copies.
func (c *Capture) Frames() <-chan Captured { return c.frames }

// Close ends the capture, and says how many frames the reader was too slow for.
func (c *Capture) Close() (missed uint64) {
	c.datapath.tap.CompareAndSwap(c, nil)
	c.datapath.Update(c.datapath.cache.publishAll)
	return c.missed.Load()
}

func (c *Capture) record(n flow.Port, out bool, frame []byte) {
	if len(c.ports) > 0 && !slices.Contains(c.ports, n) {
		return
	}
	select {
	case c.frames <- Captured{n, out, time.Now(), slices.Clone(frame)}:
	default:
		c.missed.Add(1)
	}
}
