package stack

import (
	"cmp"
	"fmt"
	"maps"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/manager/ports"
)

const ethernetMTU = 1500

// headroom raises the MTU of ports that face switches, so that a host's largest frame still
// fits inside the headers of the mode in force. It lowers one only when the mode comes to
// need less, and not when a neighbor goes, since a new MTU may cost the carrier.
type headroom struct {
	ports   Ports
	log     *zap.Logger
	changed chan struct{}

	mu    sync.Mutex // before Stack.mu
	extra int        // as last needed
	// trunks has the ports that have faced a switch, whose MTU says nothing of the hosts'.
	// With each is the MTU that it last refused, or 0.
	trunks map[string]int
}

func (h *headroom) init(set Ports, log *zap.Logger) {
	h.ports, h.log, h.changed, h.trunks = set, log, make(chan struct{}, 1), map[string]int{}
}

func (h *headroom) wake() { notify(h.changed) }

func (s *Stack) keepFittingMTUs() {
	ticker := time.NewTicker(time.Second) // a host's port may get a larger MTU at any time
	defer ticker.Stop()
	for {
		select {
		case <-s.ctx.Done():
			return
		case <-s.headroom.changed:
		case <-ticker.C:
		}
		s.fitMTUs()
	}
}

// fitMTUs may wait for a device, so it holds neither Stack.mu nor the datapath's lock for long.
func (s *Stack) fitMTUs() {
	h := &s.headroom
	h.mu.Lock()
	defer h.mu.Unlock()
	var extra int
	var facing map[flow.Port]bool
	s.mu.Lock()
	s.dp.Update(func() { extra, facing = s.mode.needs().headroom, s.chains.facing })
	s.mu.Unlock()
	if extra > 0 || h.extra > 0 {
		h.fit(extra, facing)
	}
}

// fit gives each port that faces a switch extra bytes above the largest MTU of the others.
func (h *headroom) fit(extra int, facing map[flow.Port]bool) {
	list, present, largest := h.ports.List(), map[string]bool{}, ethernetMTU
	for _, p := range list {
		present[p.Name] = true
		if refused, faced := h.trunks[p.Name]; faced || facing[p.Number] {
			h.trunks[p.Name] = refused
		} else {
			largest = max(largest, ownMTU(p))
		}
	}
	maps.DeleteFunc(h.trunks, func(name string, _ int) bool { return !present[name] })
	shrinks := extra < h.extra
	h.extra = extra
	for _, p := range list {
		want := ownMTU(p)
		if extra > 0 {
			want = max(want, largest+extra)
		}
		switch {
		case !p.Present:
		case p.MTU < want && facing[p.Number] && h.trunks[p.Name] != want:
			h.raise(p, want)
		case p.MTU > want && shrinks:
			if err := h.ports.SetMTU(p.Name, want); err != nil {
				h.log.Warn("cannot lower the MTU again", zap.String("port", p.Name), zap.Error(err))
			}
		}
	}
}

// ownMTU is a port's MTU before this run, or one that was killed, raised it.
func ownMTU(p ports.Status) int { return cmp.Or(p.OwnMTU, p.MTU) }

func (h *headroom) raise(p ports.Status, mtu int) {
	if err := h.ports.SetMTU(p.Name, mtu); err != nil {
		h.trunks[p.Name] = mtu
		h.log.Error(fmt.Sprintf("full-size frames will not fit between switches: give %s an MTU of %d, or lower the hosts' by %d", p.Name, mtu, mtu-p.MTU), zap.Error(err))
	} else {
		h.log.Info("raised the MTU toward a switch; any ordinary switch in between needs it too", zap.String("port", p.Name), zap.Int("mtu", mtu))
	}
}
