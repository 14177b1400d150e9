package traffic

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/internal/packet"
)

const (
	// window is how many frames circle while a rate is measured: half of a veth's ring.
	window = 128
	// startPatience is the wait for a first frame to cross the switch.
	startPatience = 30 * time.Second
	// lossPatience is the wait for the last frames, after which they count as lost.
	lossPatience = 5 * time.Second
)

// Loop measures a switch with a fixed number of frames that circle through it.
// An XDP program takes each frame that arrives on Back, moves it to the next
// flow and sends it out of Out. No generator competes for a core, the switch is
// never overrun, and a frame that it drops is missing at the end.
type Loop struct {
	Load
	// Out and Back are the far ends of two switch ports, with one queue each.
	// The peer of Out must take redirects: it needs an XDP program or GRO.
	// Frames must come back with the headers they left with, MAC addresses aside.
	Out, Back string
	// CPU starts the frames, and on veth they stay there. Pin the switch to it.
	CPU int
	// Frames circle for Warm before they are measured for Time.
	Warm, Time time.Duration
}

// Rate is the result of Loop.Rate.
type Rate struct {
	FramesPerSecond float64
	Lost            int // of the 128 in flight; negative if the switch made copies
}

// Latency is the time of a lap: the switch, both cables and the reflector.
type Latency struct {
	Median, P99 time.Duration
	Lost        int // of the one in flight
}

// Rate measures how many frames per second the switch moves.
func (l Loop) Rate(ctx context.Context) (Rate, error) {
	c, err := l.circulate(ctx, window)
	if err != nil {
		return Rate{}, err
	}
	return Rate{float64(c.laps) / c.elapsed.Seconds(), c.lost}, nil
}

// Latency measures with one frame in flight, over the last 65,536 laps at most.
// The times are zero if the frame was lost before it made a lap.
func (l Loop) Latency(ctx context.Context) (Latency, error) {
	c, err := l.circulate(ctx, 1)
	result := Latency{Lost: c.lost}
	if n := len(c.times); n > 0 {
		slices.Sort(c.times)
		result.Median, result.P99 = c.times[n/2], c.times[n*99/100]
	}
	return result, err
}

// circulation is what one run saw.
type circulation struct {
	laps    uint64
	elapsed time.Duration
	lost    int
	times   []time.Duration // of the last laps, if there was one frame
}

func (l Loop) circulate(ctx context.Context, frames int) (c circulation, err error) {
	if l.Time <= 0 || l.Warm < 0 {
		return c, errors.New("the meter needs a positive time to measure for")
	}
	t, err := l.template()
	if err != nil {
		return c, err
	}
	out, err := openSender(l.Out)
	if err != nil {
		return c, err
	}
	defer out.close()
	back, err := openSender(l.Back)
	if err != nil {
		return c, err
	}
	defer back.close()
	timed := frames == 1
	r, err := attachReflector(t, back.ifindex, out.ifindex, timed)
	if err != nil {
		return c, err
	}
	defer r.close()

	if err := l.probe(ctx, r, t, out, back); err != nil {
		return c, err
	}
	if err := r.runFor(l.Warm + l.Time + startPatience + 2*lossPatience); err != nil {
		return c, err
	}
	if err := inject(ctx, out, t, frames, l.CPU); err != nil {
		return c, err
	}
	if c.laps, c.elapsed, err = l.count(ctx, r); err != nil {
		return c, err
	}
	if err := r.stop(); err != nil {
		return c, err
	}
	end, err := watch(ctx, r, lossPatience, func(t tally) bool { return t.Retired >= uint64(frames) })
	if err != nil {
		return c, err
	}
	c.lost = frames - int(end.Retired)
	if timed && end.Laps > 0 {
		ring := make([]time.Duration, sampleCount)
		err = r.samples.Lookup(uint32(0), ring)
		for i := range min(c.laps, end.Laps-1, sampleCount) { // the first lap has no start time
			c.times = append(c.times, ring[(end.Laps-i)%sampleCount])
		}
	}
	return c, err
}

// probe waits until the switch forwards. Probes have a UDP checksum, by which
// the reflector keeps a late one out of the loop. Each follows a frame in the
// other direction, which shows a learning switch where the destination is.
func (l Loop) probe(ctx context.Context, r *reflector, t template, out, back sender) error {
	ethernet := packet.Ethernet(t.frame)
	const typeLoopback = 0x9000
	greeting := make([]byte, MinSize)
	copy(greeting, packet.AppendEthernet(nil, ethernet.Src(), ethernet.Dst(), typeLoopback))
	probe := slices.Clone(t.frame)
	binary.BigEndian.PutUint16(probe[t.udp+udpChecksum:], 0xffff)

	for start := time.Now(); time.Since(start) < startPatience; {
		if _, err := back.send(greeting); err != nil {
			return fmt.Errorf("%s: %w", l.Back, err)
		}
		if _, err := out.send(probe); err != nil {
			return fmt.Errorf("%s: %w", l.Out, err)
		}
		// By the second probe, a greeting too has found the switch running.
		now, err := watch(ctx, r, 20*time.Millisecond, func(t tally) bool { return t.Probes >= 2 })
		if err != nil || now.Probes >= 2 {
			return err
		}
	}
	return fmt.Errorf("no frame crossed the switch from %s to %s in %v", l.Out, l.Back, startPatience)
}

// inject sends the frames that will circle, from the given core.
func inject(ctx context.Context, out sender, t template, frames, cpu int) (err error) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var before, only unix.CPUSet
	only.Set(cpu)
	if err := cmp.Or(unix.SchedGetaffinity(0, &before), unix.SchedSetaffinity(0, &only)); err != nil {
		return fmt.Errorf("moving to core %d: %w", cpu, err)
	}
	defer func() { err = cmp.Or(err, unix.SchedSetaffinity(0, &before)) }()
	ctx, cancel := context.WithTimeoutCause(ctx, startPatience, errors.New("the interface takes no more frames"))
	defer cancel()
	if sent, err := out.sendFlows(ctx, t, frames); sent < frames {
		return cmp.Or(err, context.Cause(ctx))
	}
	return nil
}

// count returns the laps made after the warm-up, and the time they took.
func (l Loop) count(ctx context.Context, r *reflector) (laps uint64, elapsed time.Duration, err error) {
	if err := sleep(ctx, l.Warm); err != nil {
		return 0, 0, err
	}
	first, err := r.read()
	start := time.Now()
	if err := cmp.Or(err, sleep(ctx, l.Time)); err != nil {
		return 0, 0, err
	}
	// On a busy machine the switch may not have had a turn in so short a time.
	last, err := watch(ctx, r, lossPatience, func(t tally) bool { return t.Laps > first.Laps+1 })
	return last.Laps - first.Laps, time.Since(start), err
}

// watch returns the tally once it is enough, or after patience.
func watch(ctx context.Context, r *reflector, patience time.Duration, enough func(tally) bool) (tally, error) {
	for start := time.Now(); ; {
		late := time.Since(start) > patience
		t, err := r.read()
		if err != nil || late || enough(t) {
			return t, err
		}
		if err := sleep(ctx, time.Millisecond); err != nil {
			return t, err
		}
	}
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
