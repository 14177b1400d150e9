package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"text/tabwriter"
	"time"

	"github.com/weirswitch/weir/testbed"
	"github.com/weirswitch/weir/testbed/bench"
	"github.com/weirswitch/weir/testbed/traffic"
)

const (
	raceRuns = 5
	raceTime = 300 * time.Millisecond
)

// raceLab has one pair of hosts on a Linux bridge, and one on Weir.
const raceLab = `
version: 1
bridges: {bridge: {}}
switches: {weir: {}}
hosts:
  a: {addresses: 10.0.0.1/24}
  b: {addresses: 10.0.0.2/24}
  c: {addresses: 10.0.0.1/24}
  d: {addresses: 10.0.0.2/24}
links: [a bridge, b bridge, c weir, d weir]
`

// race ends the demo: it measures one switch beside the Linux bridge.
func (f *labFlags) race(ctx context.Context, out io.Writer) error {
	fmt.Fprint(out, "\nOne switch beside the Linux bridge, on veth pairs.\n")
	bridge, weir, err := f.raceTCP(ctx)
	if err != nil {
		return err
	}
	options := bench.Options{Contenders: []string{"bridge", "weir"}, Size: traffic.MinSize, Flows: 1, Time: raceTime, Runs: 1}
	if options.Weir, err = os.Executable(); err != nil {
		return err
	}
	frames, err := bench.Run(ctx, options, io.Discard)
	if err != nil {
		return err
	}
	for _, r := range frames.Results {
		if r.Lost > 0 {
			return fmt.Errorf("%s lost %d frames", r.Contender, r.Lost)
		}
	}
	table := tabwriter.NewWriter(out, 0, 0, 3, ' ', 0)
	fmt.Fprint(table, "\tLinux bridge\tWeir\n")
	fmt.Fprintf(table, "  TCP between unmodified hosts, Gbit/s\t%.1f\t%.1f\n", bridge/1e9, weir/1e9)
	fmt.Fprintf(table, "  smallest frames, as between cards: million frames a second\t%.2f\t%.2f\n",
		frames.Results[0].FramesPerSecond/1e6, frames.Results[1].FramesPerSecond/1e6)
	return table.Flush()
}

// raceTCP gives the median bits a second of one stream. The two take turns, so that a
// change in the machine's speed meets both.
func (f *labFlags) raceTCP(ctx context.Context) (bridge, weir float64, err error) {
	file, err := testbed.Parse("lab.yaml", raceLab)
	if err != nil {
		return 0, 0, err
	}
	lab, err := f.start(ctx, file, "")
	if err != nil {
		return 0, 0, err
	}
	defer lab.Close()
	// Weir runs no firewall either. The file is absent without br_netfilter.
	_ = lab.Node("bridge").Enter(func() error { return os.WriteFile("/proc/sys/net/bridge/bridge-nf-call-iptables", []byte("0"), 0) })
	if err := lab.Do(ctx, "a reaches b ping", "c reaches d ping"); err != nil {
		return 0, 0, err
	}
	var rates [2][]float64
	for run := range 2 * raceRuns {
		ends := [][]string{{"a", "b"}, {"c", "d"}}[run%2]
		rate, err := streamRate(lab.Node(ends[0]), lab.Node(ends[1]))
		if err = errors.Join(err, ctx.Err()); err != nil {
			return 0, 0, err
		}
		rates[run%2] = append(rates[run%2], rate)
	}
	slices.Sort(rates[0])
	slices.Sort(rates[1])
	return rates[0][raceRuns/2], rates[1][raceRuns/2], nil
}

func streamRate(from, to *testbed.Node) (bitsPerSecond float64, err error) {
	var server net.Listener
	if err := to.Enter(func() (err error) { server, err = net.Listen("tcp", "10.0.0.2:0"); return err }); err != nil {
		return 0, err
	}
	defer server.Close()
	var sender net.Conn
	if err := from.Enter(func() (err error) {
		sender, err = net.DialTimeout("tcp", server.Addr().String(), testbed.DefaultPatience)
		return err
	}); err != nil {
		return 0, err
	}
	defer sender.Close()
	receiver, err := server.Accept()
	if err != nil {
		return 0, err
	}
	defer receiver.Close()
	const chunk = 256 << 10
	go func() {
		for data := make([]byte, chunk); ; {
			if _, err := sender.Write(data); err != nil { // closed, once the time is up
				return
			}
		}
	}()
	start, received := time.Now(), 0
	err = receiver.SetReadDeadline(start.Add(raceTime))
	for data := make([]byte, chunk); err == nil; {
		var n int
		n, err = receiver.Read(data)
		received += n
	}
	if !errors.Is(err, os.ErrDeadlineExceeded) {
		return 0, err
	}
	return 8 * float64(received) / time.Since(start).Seconds(), nil
}
