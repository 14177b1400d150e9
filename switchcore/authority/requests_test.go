package authority

import (
	"testing"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
)

func TestAFullTableForgetsIdleRequestsFirst(t *testing.T) {
	sim, err := datapath.NewSimulator(16)
	if err != nil {
		t.Fatal(err)
	}
	defer sim.Close()
	const limit, now = 8, time.Minute
	c := &Core{cache: sim.Cache(), requests: newRequests(limit)}
	busy := &request{account: datapath.Account{Used: now}}
	c.insert(busy, now)
	for port := range uint16(100) {
		c.insert(&request{Tuple: flow.Tuple{DstPort: port + 1}}, now)
	}
	if n := len(c.requests.byTuple); n != limit || c.counts.Forgotten != 101-limit || c.requests.find(&busy.Tuple, now) != busy {
		t.Errorf("%d requests are kept and %d forgotten, or the busy one has gone", n, c.counts.Forgotten)
	}
	if c.requests.find(&busy.Tuple, now+busy.Timeout()) != nil {
		t.Error("a request admits replies for ever")
	}
}
