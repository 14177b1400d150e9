package manager

import (
	"cmp"
	"fmt"
	"sync"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/manager/ports"
)

// headroom raises the MTU of ports that face switches, so that a host's largest
// frame still fits inside an encapsulation.
type headroom struct {
	ports *ports.Set
	log   *zap.Logger

	mu sync.Mutex
	// faced has the ports that have ever faced a switch, whose MTU says nothing of the
	// hosts', each with the MTU that it last refused, or 0.
	faced map[string]int
}

// ensure gives each port that faces a switch extra bytes above the largest MTU of
// the other ports. It never lowers one. It must not be called under the
// datapath's lock or from a callback of Neighbors.
func (h *headroom) ensure(extra int, facing func(flow.Port) bool) {
	const ethernetMTU = 1500
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.faced == nil {
		h.faced = map[string]int{}
	}
	list, largest := h.ports.List(), ethernetMTU
	for _, p := range list {
		if refused, faced := h.faced[p.Name]; faced || facing(p.Number) {
			h.faced[p.Name] = refused
		} else {
			largest = max(largest, cmp.Or(p.OwnMTU, p.MTU)) // a killed run may have raised it
		}
	}
	want := largest + extra
	for _, p := range list {
		if !facing(p.Number) || !p.Present || p.MTU >= want || h.faced[p.Name] == want {
			continue
		}
		if err := h.ports.SetMTU(p.Name, want); err != nil {
			h.faced[p.Name] = want
			h.log.Error(fmt.Sprintf("full-size frames will not fit between switches: give %s an MTU of %d, or lower the hosts' by %d", p.Name, want, want-p.MTU), zap.Error(err))
		} else {
			h.log.Info("raised the MTU toward a switch; any ordinary switch in between needs it too", zap.String("port", p.Name), zap.Int("mtu", want))
		}
	}
}
