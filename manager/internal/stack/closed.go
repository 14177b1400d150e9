package stack

import (
	"errors"
	"time"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/metrics"
)

var (
	errStarting = errors.New("the switch is starting")
	errChanging = errors.New("the mode is changing")
)

// closed drops every frame. Control frames never reach a core, so the switch still finds
// its neighbors and its controllers.
type closed struct {
	why  error
	drop flow.Drop // the reason to count
	// next is what the mode that is about to follow needs.
	next needs
}

func (c closed) Decide(q *datapath.Query) {
	q.Drop = c.drop
	if q.Tracing() {
		q.Note("this switch forwards nothing: %v", c.why)
	}
}

func (closed) Port(flow.Port, bool) {}
func (closed) Tick(time.Duration)   {}
func (closed) enter()               {}
func (closed) leave()               {}
func (c closed) needs() needs       { return c.next }
func (closed) collect(metrics.Sink) {}
