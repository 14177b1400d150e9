package testbed

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"sync"
	"time"

	"github.com/weirswitch/weir/internal/yamlfile"
)

// step is one line of expect or steps.
type step struct {
	At         yamlfile.At
	text       string
	verb       string
	node, peer string
	arg        string // a link's new state, or a command
	output     string // what the command must print
	pause      time.Duration
	probe      *probe
	workload   *workload
}

var (
	probeLine = regexp.MustCompile(`^(\S+) (reaches|cannot reach) (\S+) ?(.*)$`)
	loadLine  = regexp.MustCompile(`^(\S+) downloads from (\S+) ?(.*)$`)
	runLine   = regexp.MustCompile(`(?s)^(\S+)\s+runs\s+(.+?)(?:\s+=>\s+(.+))?$`)
	linkLine  = regexp.MustCompile(`^link (\S+) (\S+) (up|down|cut|mend|replace)$`)
	nodeLine  = regexp.MustCompile(`^(start|stop|kill|restart|reload) (\S+)$`)
)

func (s *step) UnmarshalText(text []byte) (err error) {
	s.text = strings.TrimSpace(string(text))
	line := strings.Join(strings.Fields(s.text), " ")
	if m := runLine.FindStringSubmatch(s.text); m != nil {
		s.verb, s.node, s.arg, s.output = "runs", m[1], m[2], m[3]
	} else if m := probeLine.FindStringSubmatch(line); m != nil {
		s.verb, s.node, s.peer = m[2], m[1], m[3]
		s.probe, err = parseProbe(m[4])
	} else if m := loadLine.FindStringSubmatch(line); m != nil {
		s.verb, s.node, s.peer = "downloads", m[1], m[2]
		s.workload, err = parseWorkload(m[3])
	} else if m := linkLine.FindStringSubmatch(line); m != nil {
		s.verb, s.node, s.peer, s.arg = "link", m[1], m[2], m[3]
	} else if m := nodeLine.FindStringSubmatch(line); m != nil {
		s.verb, s.node = m[1], m[2]
	} else if line == "topology matches" {
		s.verb = "topology"
	} else if span, ok := strings.CutPrefix(line, "wait "); ok {
		s.verb = "wait"
		s.pause, err = yamlfile.ParseDuration(span)
	} else {
		err = fmt.Errorf(`cannot read %q; the forms are "A reaches B PROBE", "A cannot reach B PROBE", `+
			`"link A B up|down|cut|mend|replace", "start|stop|kill|restart|reload NODE", `+
			`"NODE runs COMMAND [=> TEXT]", "A downloads from B http PORT through kills", "topology matches" and "wait 1s"`, s.text)
	}
	return err
}

// Result is the outcome of one line. Err is nil if it passed.
type Result struct {
	Line string
	Took time.Duration
	Note string // what it measured, if anything
	Err  error
}

// Test runs the file's expect lines and then its steps, and reports each in
// order. It stops early if ctx ends.
func (l *Lab) Test(ctx context.Context, report func(Result)) {
	l.play(ctx, l.file.Expect, report)
	l.play(ctx, l.file.Steps, report)
	if err := l.crashed(); err != nil {
		report(Result{Line: "no switch crashes", Err: err})
	}
}

// Do runs lines as if they were the file's steps, and returns the failures.
func (l *Lab) Do(ctx context.Context, lines ...string) error {
	steps := make([]step, len(lines))
	for i, line := range lines {
		if err := cmp.Or(steps[i].UnmarshalText([]byte(line)), l.file.checkStep(steps[i])); err != nil {
			return err
		}
	}
	var failures []error
	l.play(ctx, steps, func(r Result) {
		if r.Err != nil {
			failures = append(failures, fmt.Errorf("%s: %w", r.Line, r.Err))
		}
	})
	return errors.Join(append(failures, ctx.Err(), l.crashed())...)
}

// maxProbes is how many probes run at once.
const maxProbes = 64

// play runs neighbouring probes together, and each action alone.
func (l *Lab) play(ctx context.Context, steps []step, report func(Result)) {
	for len(steps) > 0 && ctx.Err() == nil {
		n := 1
		for steps[0].probe != nil && n < min(len(steps), maxProbes) && steps[n].probe != nil {
			n++
		}
		results := make([]Result, n)
		var group sync.WaitGroup
		for i, s := range steps[:n] {
			group.Go(func() {
				r, start := Result{Line: s.text}, time.Now()
				if s.workload != nil {
					r.Note, r.Err = s.workload.run(ctx, l.nodes[s.node], l.nodes[s.peer])
				} else {
					r.Err = l.perform(ctx, s)
				}
				r.Took = time.Since(start)
				results[i] = r
			})
		}
		group.Wait()
		if ctx.Err() != nil {
			return
		}
		for _, r := range results {
			report(r)
		}
		steps = steps[n:]
	}
}

func (l *Lab) perform(ctx context.Context, s step) error {
	node := l.nodes[s.node]
	switch s.verb {
	case "reaches":
		return s.probe.reaches(ctx, node, l.nodes[s.peer])
	case "cannot reach":
		return s.probe.cannotReach(ctx, node, l.nodes[s.peer])
	case "link":
		return l.setLinks(ctx, s.node, s.peer, s.arg)
	case "start":
		return node.Start(ctx)
	case "stop":
		return node.Stop()
	case "kill":
		node.kill()
		return nil
	case "restart":
		node.kill()
		return node.Start(ctx)
	case "reload":
		return node.reload(ctx)
	case "topology":
		return l.retry(ctx, l.topologyMatches)
	case "wait":
		return sleep(ctx, s.pause)
	}
	run := func(ctx context.Context) error {
		output, err := node.Output(ctx, "sh", "-c", "exec 2>&1\n"+s.arg)
		if err != nil || !strings.Contains(output, s.output) {
			return fmt.Errorf("%w; it printed %q", cmp.Or(err, fmt.Errorf("no %q", s.output)), lastLines(output))
		}
		return nil
	}
	if s.output != "" {
		return l.retry(ctx, run)
	}
	ctx, cancel := context.WithTimeout(ctx, l.options.Patience)
	defer cancel()
	return run(ctx)
}

// retry calls try until it succeeds or the lab's patience ends.
func (l *Lab) retry(ctx context.Context, try func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, l.options.Patience)
	defer cancel()
	var last error
	for pause := time.Millisecond; ; pause = min(2*pause, 50*time.Millisecond) {
		err := try(ctx)
		if err == nil || errors.Is(err, errCorrupt) {
			return err
		}
		if last == nil || ctx.Err() == nil { // a try that was cut short says little
			last = err
		}
		if sleep(ctx, pause) != nil {
			return fmt.Errorf("gave up after %v: %w", l.options.Patience, last)
		}
	}
}

func sleep(ctx context.Context, span time.Duration) error {
	select {
	case <-ctx.Done():
	case <-time.After(span):
	}
	return ctx.Err()
}

func lastLines(text string) string {
	lines := strings.Split(strings.TrimSpace(text), "\n")
	return strings.Join(lines[max(0, len(lines)-10):], "\n")
}
