package bench

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/weirswitch/weir/internal/classifier/classbench"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/nstest"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/testbed/traffic"
)

// ruled is the switches that take OpenFlow rules. Each listens on rig.socket.
var ruled = []contender{
	{name: "ovs", start: startOVS},
	{name: "weir", start: startRuled()},
	{name: "weir-afxdp", start: startRuled("--kernel-path", "off")},
}

func (r *rig) socket() string { return filepath.Join(r.dir, "br0.mgmt") }

// startRuled starts Weir with the one rule that startOVS adds.
func startRuled(flags ...string) func(*rig) error {
	return func(r *rig) error {
		err := startWeir(append([]string{"--listen", "punix:" + r.socket()}, flags...)...)(r)
		for deadline := time.Now().Add(time.Minute); err == nil; time.Sleep(20 * time.Millisecond) {
			if err := r.ofctl("add-flow", "in_port=1,actions=output:2"); err == nil || r.ctx.Err() != nil || time.Now().After(deadline) {
				return err
			}
		}
		return err
	}
}

func (r *rig) ofctl(command string, args ...string) error {
	return r.run(append([]string{"ovs-ofctl", "-O", "OpenFlow13", "--no-names", command, "unix:" + r.socket()}, args...)...)
}

func check(b *testing.B, err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err)
	}
}

// eachRuled measures each contender once, on a rig of its own.
func eachRuled(b *testing.B, contenders []contender, measure func(*testing.B, *rig)) {
	nstest.Require(b)
	weir := weirBinary(b)
	for _, c := range contenders {
		b.Run(c.name, func(b *testing.B) {
			r := &rig{weir: weir}
			defer r.close()
			check(b, r.open(b.Context()))
			check(b, r.sw.do(func() error { return c.start(r) }))
			measure(b, r)
			b.ReportMetric(0, "ns/op")
		})
	}
}

// load replaces the switch's rules, and returns how long ovs-ofctl took to add them.
func (r *rig) load(b *testing.B, rules []byte) time.Duration {
	path := filepath.Join(r.dir, "rules.txt")
	check(b, os.WriteFile(path, rules, 0o600))
	check(b, r.ofctl("del-flows"))
	start := time.Now()
	check(b, r.ofctl("add-flows", path))
	return time.Since(start)
}

func (r *rig) rate(b *testing.B, load traffic.Load) (rate traffic.Rate) {
	check(b, r.hosts.do(func() (err error) {
		rate, err = traffic.Loop{Load: load, Out: out, Back: back, CPU: r.cpu, Warm: 500 * time.Millisecond, Time: 2 * time.Second}.Rate(r.ctx)
		return err
	}))
	return rate
}

func BenchmarkLoad100000Rules(b *testing.B) {
	var rules []byte
	for i := range 100_000 {
		rules = fmt.Appendf(rules, "udp,nw_src=10.0.0.1,nw_dst=11.%d.%d.%d,udp_dst=53,actions=output:2\n", i>>16, i>>8&255, i&255)
	}
	eachRuled(b, ruled[:2], func(b *testing.B, r *rig) { b.ReportMetric(r.load(b, rules).Seconds(), "s") })
}

// BenchmarkChurn compares a flow's rate in peace, and while 10,000 exact rules
// for other flows of its port are added or deleted each second.
func BenchmarkChurn(b *testing.B) {
	eachRuled(b, ruled, func(b *testing.B, r *rig) {
		load := traffic.Load{Frame: traffic.UDP(traffic.MinSize)}
		calm := r.rate(b, load)
		ctx, stop := context.WithCancel(r.ctx)
		defer stop()
		var perSecond float64
		done := make(chan error, 1)
		go func() {
			var err error
			perSecond, err = churn(ctx, r.socket())
			done <- err
		}()
		busy := r.rate(b, load)
		stop()
		check(b, <-done)
		b.ReportMetric(calm.FramesPerSecond/1e6, "calm-Mframes/s")
		b.ReportMetric(100*busy.FramesPerSecond/calm.FramesPerSecond, "%kept")
		b.ReportMetric(perSecond, "changes/s")
		b.ReportMetric(float64(calm.Lost+busy.Lost), "lost")
	})
}

// churn changes rules until ctx ends, and returns how many a second the switch confirmed.
func churn(ctx context.Context, socket string) (perSecond float64, err error) {
	const period, perPeriod, standing = 10 * time.Millisecond, 100, 1000
	conn, err := net.Dial("unix", socket)
	if err != nil {
		return 0, err
	}
	defer conn.Close()
	change := func(b []byte, command openflow.FlowCommand, n int) []byte {
		m := openflow.FlowMod{Command: command, Priority: 40000, Instructions: openflow.Instructions{Apply: []flow.Action{flow.Output(2)}}}
		m.OutGroup = openflow.AnyGroup
		m.Match.With(flow.InPort, 1).With(flow.EthType, uint64(packet.TypeIPv4)).With(flow.IPProto, uint64(packet.ProtoUDP)).
			With(flow.IPv4Src, 10<<24).With(flow.IPv4Dst, uint64(11<<24+n)).With(flow.SrcPort, 53).With(flow.DstPort, 53)
		return m.Append(b, 0)
	}
	replies, batch := openflow.NewReader(conn), openflow.Hello{}.Append(nil, 0)
	start, changes := time.Now(), 0
	for ; ctx.Err() == nil; changes += perPeriod {
		for n := changes / 2; n < (changes+perPeriod)/2; n++ {
			batch = change(change(batch, openflow.FlowAdd, n+standing), openflow.FlowDeleteStrict, n)
		}
		if _, err := conn.Write(openflow.TypeBarrierRequest.Append(batch, 0)); err != nil {
			return 0, err
		}
		for confirmed := false; !confirmed; {
			reply, err := replies.Next()
			if err != nil {
				return 0, err
			} else if reply.Type() == openflow.TypeError {
				return 0, fmt.Errorf("the switch refused a change: %x", []byte(reply))
			}
			confirmed = reply.Type() == openflow.TypeBarrierReply
		}
		batch = batch[:0]
		time.Sleep(time.Until(start.Add(time.Duration(changes/perPeriod+1) * period)))
	}
	return float64(changes) / time.Since(start).Seconds(), nil
}

// BenchmarkNewFlows forwards through ClassBench's rules. No two frames have the
// same UDP ports; their addresses are those of a filter in the middle of the list.
func BenchmarkNewFlows(b *testing.B) {
	sets, err := classbench.Sets()
	check(b, err)
	for _, name := range slices.Sorted(maps.Keys(sets)) {
		b.Run(name, func(b *testing.B) {
			list := sets[name]
			probe := list[len(list)/2].Probe(rand.New(rand.NewPCG(1, 1)))
			src, dst := probe.IPs()
			frame := packet.Spec{
				SrcMAC: packet.MAC{2, 5: 1}, DstMAC: packet.MAC{2, 5: 2}, Src: src, Dst: dst, Proto: packet.ProtoUDP, SrcPort: 1024,
				Payload: make([]byte, traffic.MinSize-packet.EthernetLen-packet.IPv4Len-packet.UDPLen),
			}.Frame()
			eachRuled(b, ruled, func(b *testing.B, r *rig) {
				r.load(b, ruleText(list))
				rate := r.rate(b, traffic.Load{Frame: frame, Flows: traffic.MaxFlows})
				b.ReportMetric(rate.FramesPerSecond/1e6, "Mframes/s")
				b.ReportMetric(float64(rate.Lost), "lost")
			})
		})
	}
}

// ruleText is a list for ovs-ofctl, in which every frame goes to port 2.
func ruleText(list []classbench.Filter) []byte {
	text := []byte("priority=0,actions=output:2\n")
	for i, f := range list {
		rule := fmt.Sprintf("priority=%d,ip,nw_src=%v,nw_dst=%v", len(list)-i, f.Src.Masked(), f.Dst.Masked())
		if f.ProtoMask != 0 {
			rule += fmt.Sprint(",nw_proto=", f.Proto)
		}
		if proto := packet.Proto(f.Proto & f.ProtoMask); proto != packet.ProtoTCP && proto != packet.ProtoUDP {
			text = fmt.Appendf(text, "%s,actions=output:2\n", rule)
			continue
		}
		for src, srcMask := range flow.Range(f.SrcPorts[0], f.SrcPorts[1]) {
			for dst, dstMask := range flow.Range(f.DstPorts[0], f.DstPorts[1]) {
				text = fmt.Appendf(text, "%s,tp_src=%#x/%#x,tp_dst=%#x/%#x,actions=output:2\n", rule, src, srcMask, dst, dstMask)
			}
		}
	}
	return text
}
