package e2e

import (
	"context"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func reportTimes(b *testing.B, name string, times []time.Duration) {
	slices.Sort(times)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(times[len(times)/2].Seconds()*1e3, name+"-median-ms")
	b.ReportMetric(times[len(times)-1].Seconds()*1e3, name+"-worst-ms")
}

// arrivals sends on a flow about every 100 µs while work runs, and returns when
// the datagrams came.
func (k *talk) arrivals(b *testing.B, work func()) (times []time.Time) {
	buffer := make([]byte, 8)
	stopReading := background(b, func(context.Context) {
		if k.to.SetReadDeadline(time.Now().Add(10*time.Millisecond)) == nil {
			if _, err := k.to.Read(buffer); err == nil {
				times = append(times, time.Now())
			}
		}
	})
	stopSending := background(b, func(context.Context) {
		_, _ = k.from.Write([]byte{0}) // a loss is what is measured
		_ = unix.Nanosleep(&unix.Timespec{Nsec: 50_000}, nil)
	})
	time.Sleep(silence / 4)
	work()
	time.Sleep(silence)
	stopSending()
	stopReading()
	if len(times) == 0 {
		b.Fatal("nothing arrived")
	}
	return times
}

// BenchmarkRevocation runs from the launch of `weir reload` to the last datagram.
func BenchmarkRevocation(b *testing.B) {
	needRoot(b)
	l := policed(b, "allow() <= hsrc(a)", "", "", "")
	flow := l.newTalk("a", "b", 7000)
	var times []time.Duration
	for b.Loop() {
		flow.await(b)
		l.edit("policy", "allow", "deny")
		var start time.Time
		came := flow.arrivals(b, func() { start = time.Now(); l.do("reload controller") })
		times = append(times, came[len(came)-1].Sub(start))
		l.edit("policy", "deny", "allow")
		l.do("reload controller")
	}
	reportTimes(b, "stop", times)
}

// BenchmarkFirstPacket is how much longer a flow's first datagram takes than its second.
func BenchmarkFirstPacket(b *testing.B) {
	for _, path := range []struct{ name, to string }{{"one switch", "laptop"}, {"three switches", "web"}} {
		b.Run(path.name, func(b *testing.B) {
			l := example(b, "office")
			l.startTalk("desk", path.to, 7000)
			var times []time.Duration
			for b.Loop() {
				flow := l.newTalk("desk", path.to, uint16(10000+len(times)))
				var took [2]time.Duration
				for i := range took {
					time.Sleep(2 * time.Millisecond)
					start := time.Now()
					if !flow.passes(time.Second) {
						b.Fatal("a datagram was lost")
					}
					took[i] = time.Since(start)
				}
				times = append(times, took[0]-took[1])
			}
			reportTimes(b, "added", times)
		})
	}
}

// BenchmarkLinkFailure is the longest gap in a flow as a link on its path goes down.
func BenchmarkLinkFailure(b *testing.B) {
	for _, end := range []string{"s1", "s4"} {
		b.Run(end, func(b *testing.B) {
			l := example(b, "office")
			flow := l.startTalk("desk", "web", 7000)
			var times []time.Duration
			for b.Loop() {
				link := "link " + end + " " + l.middleSwitch()
				came := append(flow.arrivals(b, func() { l.do(link + " down") }), time.Time{})
				came[len(came)-1] = time.Now().Add(-20 * time.Millisecond) // in case it never came back
				var gap time.Duration
				for i := range came[1:] {
					gap = max(gap, came[i+1].Sub(came[i]))
				}
				times = append(times, gap)
				l.do(link+" up", "topology matches", "wait 1s")
			}
			reportTimes(b, "gap", times)
		})
	}
}
