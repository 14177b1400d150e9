package pipeline

import (
	"container/heap"
	"math"
	"slices"
	"time"

	"github.com/weirswitch/weir/internal/openflow"
)

// timers is a heap of the rules that have a timeout, by when to look at each.
type timers []*Rule

func (t timers) Len() int           { return len(t) }
func (t timers) Less(i, j int) bool { return t[i].due < t[j].due }
func (t timers) Swap(i, j int) {
	t[i], t[j] = t[j], t[i]
	t[i].timer, t[j].timer = i+1, j+1
}

func (t *timers) Push(r any) {
	*t = append(*t, r.(*Rule))
	r.(*Rule).timer = len(*t)
}

func (t *timers) Pop() any {
	last := len(*t) - 1
	(*t)[last].timer = 0
	*t = slices.Delete(*t, last, last+1)
	return nil
}

func (t *timers) stop(r *Rule) {
	if r.timer != 0 {
		heap.Remove(t, r.timer-1)
	}
}

func (t *timers) set(r *Rule) {
	if t.stop(r); r.idle != 0 || r.hard != 0 {
		r.due = min(deadline(r.account.Used, r.idle), deadline(r.created, r.hard))
		heap.Push(t, r)
	}
}

func deadline(from time.Duration, seconds uint16) time.Duration {
	if seconds == 0 {
		return math.MaxInt64
	}
	return from + time.Duration(seconds)*time.Second
}

func (p *Pipeline) expire(now time.Duration) {
	const most = 16384 // in one tick, since frames that miss wait meanwhile
	for n := 0; n < most && len(p.timers) > 0 && p.timers[0].due <= now; n++ {
		r := p.timers[0]
		switch p.cache.Collect(&r.account); {
		case deadline(r.created, r.hard) <= now:
			p.remove(r, openflow.RemovedHard)
		case deadline(r.account.Used, r.idle) <= now:
			p.remove(r, openflow.RemovedIdle)
		default:
			p.timers.set(r)
		}
	}
}
