package session

import (
	"testing"
	"time"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/openflow"
)

func TestRatesNeedTwoSamplesOfOnePort(t *testing.T) {
	l := load{last: map[flow.Port]openflow.PortStats{}, rates: map[flow.Port]Rate{}}
	for i, step := range []struct {
		age   time.Duration
		bytes uint64
		bits  float64
	}{{5, 1000, 0}, {7, 3000, 8000}, {8, 10, 0}, {9, 20, 80}, {9, 30, 0}} {
		l.note(openflow.PortStats{Port: 1, Age: step.age * time.Second, Tx: openflow.Counts{Bytes: step.bytes}})
		if got := l.rates[1]; got != (Rate{TxBits: step.bits}) {
			t.Errorf("sample %d gives %+v", i, got)
		}
	}
}
