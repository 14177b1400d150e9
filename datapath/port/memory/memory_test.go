package memory

import (
	"testing"
	"time"

	"github.com/weirswitch/weir/datapath/port"
	"github.com/weirswitch/weir/datapath/port/porttest"
)

type wire struct{ *Port }

func (w wire) Send(frame []byte) { w.Inject(frame) }

func (w wire) Receive(time.Duration) []byte {
	select {
	case frame := <-w.Sent():
		return frame
	default:
		return nil
	}
}

func TestConformance(t *testing.T) {
	porttest.Run(t, 9000, func(*testing.T) (port.Port, porttest.Wire) {
		p := New("memory")
		return p, wire{p}
	})
}
