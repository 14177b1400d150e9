package policycore

import (
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/chain"
	"github.com/weirswitch/weir/internal/flow"
)

// Limits of each table of flows, chosen. A flow that finds it full takes the place of one
// that has long been idle, if it meets one among a few, and otherwise is hashed.
const (
	maxPins       = 1 << 16
	evictionTries = 8
	evictableIdle = 2 * time.Minute
	pinScanPeriod = 30 * time.Second
)

type pinKey struct {
	kind  string
	tuple chain.Tuple
}

type pin struct {
	box     string
	account datapath.Account
}

// pins is the paper's FwdTable or RevTable: the instance of a type that a flow
// uses. It never names the type to go to, so a stale entry cannot skip one.
type pins struct {
	cache    *datapath.Cache
	flows    map[pinKey]*pin
	refused  uint64
	nextScan time.Duration
}

func (t *pins) get(q *datapath.Query, k pinKey) string {
	p := t.flows[k]
	if p == nil {
		return ""
	}
	q.Use(&p.account)
	return p.box
}

// put reports whether the entry is new or has changed.
func (t *pins) put(q *datapath.Query, k pinKey, box string) bool {
	p := t.flows[k]
	switch {
	case q.Tracing():
		return false
	case p == nil && len(t.flows) >= maxPins && !t.evict(q.Now):
		t.refused++
		return false
	case t.flows == nil:
		t.flows = map[pinKey]*pin{}
	}
	if p == nil {
		p = new(pin)
		t.flows[k] = p
	}
	changed := p.box != box
	p.box = box
	if changed {
		t.cache.Revoke(&p.account)
	}
	q.Use(&p.account)
	return changed
}

func (t *pins) evict(now time.Duration) bool {
	tries := 0
	for k, p := range t.flows { // in a random order
		if now-p.account.Used > evictableIdle {
			t.cache.Revoke(&p.account)
			delete(t.flows, k)
			return true
		}
		tries++
		if tries == evictionTries {
			break
		}
	}
	return false
}

func (t *pins) revoke(k pinKey) {
	if p := t.flows[k]; p != nil {
		t.cache.Revoke(&p.account)
	}
}

func (t *pins) expire(now time.Duration) {
	if now < t.nextScan {
		return
	}
	t.nextScan = now + pinScanPeriod
	for k, p := range t.flows {
		if connection := (flow.Tuple{Proto: k.tuple.Proto}); now-p.account.Used > connection.Timeout() {
			t.cache.Revoke(&p.account)
			delete(t.flows, k)
		}
	}
}
