// Package bench compares switches: how many frames per second each moves on one
// core, and how long a frame takes. It needs root, and touches nothing outside
// the network namespaces that it makes.
package bench

import (
	"context"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/weirswitch/weir/testbed/traffic"
)

// Limits that keep a benchmark finite.
const (
	maxTime  = 10 * time.Minute
	maxRuns  = 100
	maxFlows = 1 << 24
)

// Options say what to measure.
type Options struct {
	Contenders []string      // none stands for all that are installed
	Weir       string        // the weir binary
	Size       int           // frame length without the frame check sequence
	Flows      int           // distinct pairs of UDP ports
	Time       time.Duration // of one run
	Runs       int           // the median counts
}

// Check reports a mistake in the options.
func (o Options) Check() error {
	switch {
	case o.Size < traffic.MinSize || o.Size > traffic.MaxSize:
		return fmt.Errorf("size %d: give %d to %d bytes", o.Size, traffic.MinSize, traffic.MaxSize)
	case o.Flows < 1 || o.Flows > maxFlows:
		return fmt.Errorf("flows %d: give 1 to %d", o.Flows, maxFlows)
	case o.Time <= 0 || o.Time > maxTime:
		return fmt.Errorf("time %v: give more than 0s and at most %v", o.Time, maxTime)
	case o.Runs < 1 || o.Runs > maxRuns:
		return fmt.Errorf("runs %d: give 1 to %d", o.Runs, maxRuns)
	}
	_, err := choose(o.Contenders)
	return err
}

func choose(wanted []string) (chosen []contender, err error) {
	if len(wanted) == 0 {
		return contenders, nil
	}
	var names []string
	for name := range Contenders() {
		names = append(names, name)
	}
	for _, name := range wanted {
		i := slices.Index(names, name)
		if i < 0 {
			return nil, fmt.Errorf("unknown contender %q: choose from %s", name, strings.Join(names, ", "))
		}
		chosen = append(chosen, contenders[i])
	}
	return chosen, nil
}

// Run measures the contenders one after another. It tells progress what it
// starts and what it leaves out.
func Run(ctx context.Context, o Options, progress io.Writer) (Report, error) {
	if err := o.Check(); err != nil {
		return Report{}, err
	}
	chosen, _ := choose(o.Contenders)
	var present []contender
	for _, c := range chosen {
		var absent error
		if c.absent != nil {
			absent = c.absent()
		}
		switch {
		case absent == nil:
			present = append(present, c)
		case len(o.Contenders) > 0:
			return Report{}, fmt.Errorf("%s: %w", c.name, absent)
		default:
			fmt.Fprintf(progress, "leaving out %s: %v\n", c.name, absent)
		}
	}
	report := Report{Version: reportVersion, Size: o.Size, Flows: o.Flows, Seconds: o.Time.Seconds(), Runs: o.Runs}
	for _, c := range present {
		fmt.Fprintf(progress, "measuring %s\n", c.name)
		result := Result{Contender: c.name}
		if err := c.stage(ctx, o, func(ctx context.Context, loop traffic.Loop) error {
			return result.measure(ctx, loop, o.Runs)
		}); err != nil {
			return Report{}, fmt.Errorf("%s: %w", c.name, err)
		}
		report.Results = append(report.Results, result)
	}
	report.compare()
	return report, nil
}

// Quick measures the contender weir for about a second, with the smallest
// frames. A lost frame is an error.
func Quick(ctx context.Context, weirBinary string) (framesPerSecond float64, err error) {
	o := Options{Weir: weirBinary, Size: traffic.MinSize, Flows: 1, Time: 500 * time.Millisecond}
	err = contender{start: startWeir()}.stage(ctx, o, func(ctx context.Context, loop traffic.Loop) error {
		rate, err := loop.Rate(ctx)
		if err == nil && rate.Lost != 0 {
			return fmt.Errorf("the switch lost %d frames", rate.Lost)
		}
		framesPerSecond = rate.FramesPerSecond
		return err
	})
	return framesPerSecond, err
}

// stage starts the contender on a new rig and calls measure in the meter's namespace.
func (c contender) stage(ctx context.Context, o Options, measure func(context.Context, traffic.Loop) error) error {
	r := &rig{weir: o.Weir}
	defer r.close()
	if err := r.open(ctx); err != nil {
		return err
	}
	if err := r.sw.do(func() error { return c.start(r) }); err != nil {
		return err
	}
	const perFlow = 2 * time.Microsecond // for each flow to pass once and be cached
	return r.hosts.do(func() error {
		return measure(r.ctx, traffic.Loop{
			Load: traffic.Load{Frame: traffic.UDP(o.Size), Flows: o.Flows},
			Out:  out, Back: back, CPU: r.cpu,
			Warm: min(o.Time/2, time.Second) + time.Duration(o.Flows)*perFlow, Time: o.Time,
		})
	})
}

func (r *Result) measure(ctx context.Context, loop traffic.Loop, runs int) error {
	for range runs {
		rate, err := loop.Rate(ctx)
		if err != nil {
			return err
		}
		r.Rates = append(r.Rates, math.Round(rate.FramesPerSecond))
		r.Lost += rate.Lost
	}
	r.FramesPerSecond = slices.Sorted(slices.Values(r.Rates))[(runs-1)/2]
	latency, err := loop.Latency(ctx)
	r.LatencyMedian, r.LatencyP99 = latency.Median, latency.P99
	r.Lost += latency.Lost
	return err
}
