package cli

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/testbed"
)

func init() { commands = append(commands, labCommand) }

// labFlags are shared by the lab commands.
type labFlags struct {
	name        string
	patience    time.Duration
	enforcement string
}

func labCommand() *cobra.Command {
	var f labFlags
	lab := &cobra.Command{Use: "lab", Short: "Build networks of hosts and switches on this machine, and test them"}
	add := func(use, short string, args cobra.PositionalArgs, run func(*cobra.Command, []string) error) *cobra.Command {
		command := &cobra.Command{Use: use, Short: short, Args: args, RunE: run}
		lab.AddCommand(command)
		return command
	}
	up := add("up FILE", "Start a lab and leave it running", cobra.ExactArgs(1), f.up)
	serve := add("serve FILE", "Own a lab for weir lab up", cobra.ExactArgs(1), f.serve)
	keep := add("keep DIR", "Be the first process of a lab", cobra.ExactArgs(1), func(_ *cobra.Command, args []string) error {
		return testbed.Keep(args[0])
	})
	serve.Hidden, keep.Hidden = true, true
	down := add("down", "End the running lab", cobra.NoArgs, f.down)
	execute := add("exec NODE -- COMMAND...", "Run a command inside a node", cobra.MinimumNArgs(2), f.exec)
	link := add("link A B up|down|cut|mend|replace", "Change the link between two nodes", cobra.ExactArgs(3), func(c *cobra.Command, args []string) error {
		if !slices.Contains([]string{"up", "down", "cut", "mend", "replace"}, args[2]) {
			return usagef("a link can be up, down, cut, mend or replace, not %q", args[2])
		}
		return f.do(c, append([]string{"link"}, args...))
	})
	do := add("do STEP", "Run one step, such as \"a reaches b ping\" or \"restart s1\"", cobra.MinimumNArgs(1), f.do)
	test := add("test FILE", "Run a file's expect lines and steps in a private lab", cobra.ExactArgs(1), f.test)
	add("demo", "Run a small office under a policy, and measure it", cobra.NoArgs, f.demo)
	for _, command := range []*cobra.Command{up, serve, down, execute, link, do} {
		command.Flags().StringVar(&f.name, "name", "default", "the lab's name, to run several at once")
	}
	for _, command := range []*cobra.Command{up, serve, test} {
		command.Flags().DurationVar(&f.patience, "patience", testbed.DefaultPatience, "how long to wait for anything that should happen")
		command.Flags().StringVar(&f.enforcement, "enforcement", "", "how the lab's controller enforces its policy, as for weir controller")
	}
	return lab
}

func (f *labFlags) start(ctx context.Context, file *testbed.File, name string) (*testbed.Lab, error) {
	weir, err := os.Executable()
	if err != nil {
		return nil, err
	}
	return testbed.Up(ctx, file, testbed.Options{Weir: weir, Name: name, Patience: f.patience, Enforcement: f.enforcement})
}

// labReady is what `weir lab serve` prints when all went well.
const labReady = "ready\n"

// up starts the lab's owner in a session of its own, and waits for its word.
func (f *labFlags) up(c *cobra.Command, args []string) error {
	weir, err := os.Executable()
	if err != nil {
		return err
	}
	owner := exec.Command(weir, "lab", "serve", "--name", f.name, "--patience", f.patience.String(), "--enforcement", f.enforcement, "--", args[0])
	owner.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	pipe, err := owner.StdoutPipe()
	if err != nil {
		return err
	}
	owner.Stderr = owner.Stdout
	if err := owner.Start(); err != nil {
		return err
	}
	// Ctrl-C ends the lab only while it is being built.
	defer context.AfterFunc(c.Context(), func() { _ = owner.Process.Kill() })()
	output := bufio.NewReader(pipe)
	first, _ := output.ReadString('\n')
	if first != labReady {
		rest, _ := io.ReadAll(output)
		complaint := strings.TrimPrefix(strings.TrimSpace(first+string(rest)), "weir: ")
		return errors.New(cmp.Or(complaint, fmt.Sprint("the lab did not start: ", owner.Wait())))
	}
	option := ""
	if c.Flags().Changed("name") {
		option = " --name " + f.name
	}
	fmt.Fprintf(c.OutOrStdout(), "The lab is up.\n  use it: weir lab exec%s NODE -- COMMAND\n  end it: weir lab down%[1]s\n", option)
	return nil
}

func (f *labFlags) serve(c *cobra.Command, args []string) error {
	file, err := testbed.Load(args[0])
	if err != nil {
		return err
	}
	lab, err := f.start(c.Context(), file, f.name)
	if err != nil {
		return err
	}
	return lab.Serve(c.Context(), func() { fmt.Fprint(c.OutOrStdout(), labReady) })
}

func (f *labFlags) down(c *cobra.Command, _ []string) error {
	err := testbed.Remote(f.name).Down(c.Context())
	if errors.Is(err, testbed.ErrNotUp) {
		fmt.Fprintln(c.ErrOrStderr(), "No lab was up.")
		return nil
	}
	return err
}

func (f *labFlags) do(c *cobra.Command, args []string) error {
	return testbed.Remote(f.name).Do(c.Context(), strings.Join(args, " "))
}

// exec passes signals in and the exit status out, as a shell would report it.
func (f *labFlags) exec(c *cobra.Command, args []string) error {
	command := exec.Command(args[1], args[2:]...)
	command.Stdin, command.Stdout, command.Stderr = c.InOrStdin(), c.OutOrStdout(), c.ErrOrStderr()
	signals := make(chan os.Signal, 4)
	signal.Notify(signals, syscall.SIGTERM, syscall.SIGHUP)
	defer signal.Stop(signals)
	// A terminal sends Ctrl-C to the command as well, and once is enough.
	if group, err := unix.IoctlGetInt(0, unix.TIOCGPGRP); err != nil || group != unix.Getpgrp() {
		signal.Notify(signals, os.Interrupt)
	}
	if err := testbed.Remote(f.name).Launch(c.Context(), args[0], command); err != nil {
		return err
	}
	ended := make(chan error)
	go func() { ended <- command.Wait() }()
	for {
		select {
		case received := <-signals:
			_ = command.Process.Signal(received) // fails only if it has just ended
		case err := <-ended:
			exit, ok := errors.AsType[*exec.ExitError](err)
			if !ok {
				return err
			}
			if status := exit.Sys().(syscall.WaitStatus); status.Signaled() {
				return exitStatus(128 + status.Signal())
			}
			return exitStatus(exit.ExitCode())
		}
	}
}

func (f *labFlags) test(c *cobra.Command, args []string) error {
	file, err := testbed.Load(args[0])
	if err != nil {
		return err
	}
	lab, err := f.start(c.Context(), file, "")
	if err != nil {
		return err
	}
	defer lab.Close()
	out, passed, failed := c.OutOrStdout(), 0, 0
	if switches, took := lab.Authenticated(); switches > 0 {
		fmt.Fprintf(out, "%d switches authenticated %v after their launch\n", switches, took.Round(time.Millisecond))
	}
	lab.Test(c.Context(), func(r testbed.Result) {
		if r.Err == nil {
			passed++
			fmt.Fprintf(out, "ok    %s (%v)\n", r.Line, r.Took.Round(time.Millisecond))
			if r.Note != "" {
				fmt.Fprintf(out, "      %s\n", r.Note)
			}
		} else {
			failed++
			fmt.Fprintf(out, "FAIL  %s\n      %s\n", r.Line, strings.ReplaceAll(r.Err.Error(), "\n", "\n      "))
		}
	})
	if c.Context().Err() != nil {
		return errors.New("interrupted")
	}
	fmt.Fprintf(out, "%d passed, %d failed\n", passed, failed)
	if failed > 0 {
		return exitStatus(1)
	}
	return nil
}
