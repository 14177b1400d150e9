package e2e

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/internal/channel"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/identity"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/testbed/traffic"
)

// observer stands in for the controller of duo, to see misses as they come off
// the channel.
type observer struct {
	lab
	quiet   chan []byte // the misses of port 2
	flooded atomic.Int64
	calls   atomic.Int64
}

// observe enrols the switches of duo with an observer, and makes every frame a miss.
func observe(t testing.TB) *observer {
	o := &observer{lab: up(t, duo), quiet: make(chan []byte, 1024)}
	o.do("kill controller", "kill s1", "kill s2")
	authority := newAuthority(t)
	config, err := authority.ServerTLS(func(_ identity.Peer, err error) error { return err })
	must(t, err)
	var socket net.PacketConn
	must(t, o.Node("controller").Enter(func() (err error) { socket, err = net.ListenPacket("udp4", "192.0.2.1:6654"); return err }))
	listener, err := channel.Listen(socket, 0, config)
	must(t, err)
	t.Cleanup(func() { listener.Close() })
	background(t, func(ctx context.Context) {
		if conn, err := listener.Accept(ctx); err == nil {
			o.calls.Add(1)
			go o.serve(conn)
		}
	})
	o.enrollWith(authority, "s1")
	o.enrollWith(authority, "s2")
	o.do("start s1", "start s2")
	o.addRules("s2", "actions=controller")
	o.miss("the first")
	return o
}

func (o *observer) serve(conn *channel.Conn) {
	_, _ = conn.Main.Write(control.Accepts.Of(control.Accept{Enforcement: "none"}).Append(openflow.Hello{}.Append(nil, 0), 0))
	go func() { _, _ = io.Copy(io.Discard, conn.Main) }()
	for in := openflow.NewReader(conn.Misses); ; {
		var miss openflow.PacketIn
		m, err := in.Next()
		if err != nil || miss.Decode(m.Body()) != nil {
			return
		}
		if miss.In != 2 {
			o.flooded.Add(1)
			continue
		}
		select {
		case o.quiet <- bytes.Clone(miss.Frame):
		default:
		}
	}
}

// miss sends text from b until it reaches the observer, and tells how long that took.
func (o *observer) miss(text string) time.Duration {
	o.t.Helper()
	frame := append(traffic.UDP(traffic.MinSize), text...)
	start := time.Now()
	nstest.Eventually(o.t, "the controller sees a miss from port 2", func() bool {
		if err := o.Node("b").Send(frame); !errors.Is(err, unix.ENOBUFS) {
			must(o.t, err)
		}
		for again := time.After(200 * time.Millisecond); ; {
			select {
			case got := <-o.quiet:
				if bytes.Equal(got, frame) {
					return true
				}
			case <-again:
				return false
			}
		}
	})
	return time.Since(start)
}

// flood sends new flows from a at full rate, and returns once they arrive.
func (o *observer) flood() (stop func()) {
	stop = background(o.t, func(ctx context.Context) {
		err := o.Node("a").Enter(func() error {
			_, err := traffic.Generate(ctx, "eth0", traffic.Load{Frame: traffic.UDP(traffic.MinSize), Flows: 1 << 20}, 1<<30, time.Minute)
			return err
		})
		if err != nil && ctx.Err() == nil {
			o.t.Error(err)
		}
		<-ctx.Done()
	})
	nstest.Eventually(o.t, "the flood reaches the controller", func() bool { return o.flooded.Load() > 100 })
	return stop
}

func TestChannelIsEncrypted(t *testing.T) {
	begin(t)
	o := observe(t)
	frames := o.tap("s1", "s2")
	secret := strings.Repeat("for the controller only. ", 30)
	nstest.Eventually(t, "the capture has a frame that can hold the miss", func() bool {
		o.miss(secret)
		return slices.ContainsFunc(frames(), func(frame []byte) bool { return len(frame) > len(secret) })
	})
	for _, frame := range frames() {
		if bytes.Contains(frame, []byte(secret[:16])) {
			t.Fatalf("a packet-in crossed the link in the clear: %q", frame)
		}
	}
}

// It is not parallel: the flood takes all the processor time that it can get.
func TestFloodOfMissesKeepsTheChannel(t *testing.T) {
	needRoot(t)
	o := observe(t)
	calls := o.calls.Load()
	defer o.flood()()
	for i := range 30 {
		o.miss(fmt.Sprint("miss ", i))
		time.Sleep(50 * time.Millisecond) // in all, longer than a neighbor may be silent
	}
	if again := o.calls.Load() - calls; again > 0 {
		t.Errorf("the switches had to connect again %d times", again)
	}
}

// BenchmarkMissLatency times a miss from a host to the controller, over one relay.
func BenchmarkMissLatency(b *testing.B) {
	for _, load := range []string{"idle", "flood"} {
		b.Run(load, func(b *testing.B) {
			needRoot(b)
			o := observe(b)
			if load == "flood" {
				defer o.flood()()
			}
			var times []time.Duration
			for b.Loop() {
				times = append(times, o.miss(fmt.Sprint("miss ", len(times))))
				time.Sleep(10 * time.Millisecond)
			}
			slices.Sort(times)
			b.ReportMetric(times[len(times)/2].Seconds()*1e3, "median-ms")
			b.ReportMetric(times[len(times)*99/100].Seconds()*1e3, "p99-ms")
			reportWorst(b, times[len(times)-1])
		})
	}
}
