package ports

import (
	"sync"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/bpf"
	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/bpfload"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/netdev"
)

// unsent finds the frames that were refused after a redirect, which returns before its frame
// is sent. The kernel tells of them in three places: the qdisc's count, the device's count,
// and for XDP a tracepoint. They are read on demand, so an idle switch pays nothing.
type unsent struct {
	log *zap.Logger

	mu      sync.Mutex
	devices map[flow.Port]*sender
	trace   *bpfload.Refusals // nil until a port needs it, or if the kernel lacks it
	tried   bool
}

// sender is a port's device, with its counts as they were last read.
type sender struct {
	index  int
	xdp    bool // its driver's drops come from the tracepoint
	counts netdev.SendDrops
	traced uint64
}

// follow starts on a port. The afpacket backend learns of refusals as it sends.
func (u *unsent) follow(n flow.Port, index int, b *backend) {
	if b.name == packets {
		return
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	s := &sender{index: index, xdp: b.xdp != nil && !b.rule.countsRefusals}
	s.counts, _ = netdev.SendDropsOf(index) // fails only if the device is gone
	u.devices[n] = s
	if !s.xdp {
		return
	}
	if err := u.addToTrace(index); err != nil {
		u.log.Warn("frames that a driver refuses from XDP will not be counted", zap.Error(err))
	}
}

func (u *unsent) addToTrace(index int) error {
	if !u.tried {
		u.tried = true
		namespace, err := netdev.Namespace()
		if err != nil {
			return err
		}
		if u.trace, err = bpf.TraceRefusals(namespace, datapath.MaxPorts); err != nil {
			return err
		}
	}
	if u.trace == nil {
		return nil
	}
	return u.trace.Add(index)
}

func (u *unsent) forget(n flow.Port) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if s := u.devices[n]; s != nil && u.trace != nil {
		u.trace.Remove(s.index)
	}
	delete(u.devices, n)
}

// take returns each port's refused frames since the last call.
func (u *unsent) take() map[flow.Port]uint64 {
	u.mu.Lock()
	defer u.mu.Unlock()
	if len(u.devices) == 0 {
		return nil
	}
	all, err := netdev.AllSendDrops()
	if err != nil {
		u.log.Warn("cannot read the interfaces' counts", zap.Error(err))
		return nil
	}
	frames := map[flow.Port]uint64{}
	for n, s := range u.devices {
		now, present := all[s.index]
		if !present {
			continue
		}
		frames[n] = advance(&s.counts.Qdisc, now.Qdisc)
		if !s.xdp {
			frames[n] += advance(&s.counts.Driver, now.Driver)
		} else if u.trace != nil {
			frames[n] += advance(&s.traced, u.trace.Count(s.index))
		}
	}
	return frames
}

// advance returns how far a count has grown. One that has fallen has started again.
func advance(last *uint64, now uint64) uint64 {
	before := *last
	if *last = now; now < before {
		return now
	}
	return now - before
}

func (u *unsent) close() error {
	u.mu.Lock()
	defer u.mu.Unlock()
	trace := u.trace
	if u.trace = nil; trace == nil {
		return nil
	}
	return trace.Close()
}
