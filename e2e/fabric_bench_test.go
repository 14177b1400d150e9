package e2e

import (
	"testing"
	"time"

	"github.com/weirswitch/weir/testbed"
)

// resumes sends a datagram about every millisecond, and returns how long after
// the start of a change one that was sent after its end arrives.
func (k *talk) resumes(b *testing.B, change func()) time.Duration {
	start := time.Now()
	change()
	for !k.passes(time.Millisecond) {
		if time.Since(start) > testbed.DefaultPatience {
			b.Fatal("the flow never came back")
		}
	}
	return time.Since(start)
}

// BenchmarkFabricRecovery times how long a flow takes to pass again.
func BenchmarkFabricRecovery(b *testing.B) {
	each := func(name string, round func(*testing.B, *wanderers) time.Duration) {
		b.Run(name, func(b *testing.B) {
			w := newWanderers(b)
			var times []time.Duration
			for b.Loop() {
				times = append(times, round(b, w))
				w.awaitFabric(6, 6)
				w.toB.attract(b)
				time.Sleep(silence) // for the second relay to catch up
			}
			reportTimes(b, "recovery", times)
		})
	}
	each("link", func(b *testing.B, w *wanderers) time.Duration {
		defer w.do("link s2 s3 up")
		return w.toB.resumes(b, func() { w.do("link s2 s3 down") })
	})
	each("relay", func(b *testing.B, w *wanderers) time.Duration {
		relay, ports := w.relay()
		w.do("kill " + relay)
		defer w.do(append(ports("up"), "start "+relay)...)
		return w.toB.resumes(b, func() { w.do(ports("down")...) })
	})
	each("move", func(b *testing.B, w *wanderers) time.Duration {
		return w.toTwin.resumes(b, func() { w.toTwin.speak(b) })
	})
}
