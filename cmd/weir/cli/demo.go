package cli

import (
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/weirswitch/weir/examples"
	"github.com/weirswitch/weir/testbed"
)

// The office example, told scene by scene. Each runs its steps, then shows what a
// command prints at the controller.
var officeScenes = []struct {
	story string
	steps []string
	show  string
}{
	{"The controller has leased addresses to the hosts that it knows. stranger got none.", nil, "weir show bindings"},
	{"One policy, over names, says who may reach whom.", nil, "grep '<=' office.policy"},
	{"The first frame of a flow goes to the controller, which picks a path and installs it.",
		[]string{"desk reaches printer ping", "laptop reaches web http 80"}, "weir show connections"},
	{"All else stops at the first switch.",
		[]string{"laptop cannot reach printer ping", "web cannot reach desk ping", "stranger cannot reach web tcp 80"},
		"weir policy explain web desk ping"},
	{"A link fails, and traffic takes the other side of the diamond.", []string{"link s1 s2 down", "laptop reaches web http 80"}, ""},
	{"The journal knows who had an address, now or at any time before.", nil, "weir who 10.0.0.10"},
}

func (f *labFlags) demo(c *cobra.Command, _ []string) error {
	ctx, out := c.Context(), c.OutOrStdout()
	if err := f.narrate(ctx, out); err != nil {
		return err
	}
	if err := f.race(ctx, out); err != nil {
		return err
	}
	fmt.Fprint(out, "\nNext: weir lab up examples/office/lab.yaml\n")
	return nil
}

func (f *labFlags) narrate(ctx context.Context, out io.Writer) error {
	dir, err := os.MkdirTemp("", "weir-demo")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	if err := os.CopyFS(dir, examples.Office); err != nil {
		return err
	}
	file, err := testbed.Load(filepath.Join(dir, "office", "lab.yaml"))
	if err != nil {
		return err
	}
	fmt.Fprint(out, `Building an office, each node in a network namespace:

  desk -----+      +-- s2 --+      +-- web
  laptop ---+- s1 -+        +- s4 -+
  stranger -+      +-- s3 --+      +-- printer
`)
	lab, err := f.start(ctx, file, "")
	if err != nil {
		return err
	}
	defer lab.Close()
	for _, scene := range officeScenes {
		fmt.Fprintf(out, "\n%s\n", scene.story)
		if err := lab.Do(ctx, scene.steps...); err != nil {
			return err
		}
		for _, step := range scene.steps {
			fmt.Fprintf(out, "  ok: %s\n", step)
		}
		if scene.show == "" {
			continue
		}
		text, err := lab.Node("controller").Output(ctx, "sh", "-c", scene.show)
		if err != nil {
			return err
		}
		fmt.Fprintf(out, "  $ %s\n  %s\n", scene.show, strings.ReplaceAll(strings.TrimSpace(text), "\n", "\n  "))
	}
	const megabytes = 100
	fmt.Fprintf(out, "\ndesk sends web %d MB over TCP, web sends them back, and desk compares the hashes.\n", megabytes)
	start := time.Now()
	if err := lab.Do(ctx, fmt.Sprintf("desk reaches web tcp 7 size %dMB", megabytes)); err != nil {
		return err
	}
	fmt.Fprintf(out, "  ok: %.2f Gbit/s through three switches, hashing included\n", 2*megabytes*8e-3/time.Since(start).Seconds())
	return nil
}
