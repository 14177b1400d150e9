package cli

import (
	"fmt"
	"io"
	"os"
	"runtime"
	"strings"
	"sync"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/rpc"
	"github.com/weirswitch/weir/internal/version"
	"github.com/weirswitch/weir/manager"
)

func init() { commands = append(commands, portCommand, traceCommand, captureCommand, versionCommand) }

func portCommand() *cobra.Command {
	add := &cobra.Command{Use: "add INTERFACE[=NUMBER]", Short: "Add a port", Args: cobra.ExactArgs(1), ValidArgsFunction: completeInterfaces}
	newClient("switch", add, func(c *client, args []string) error {
		return ask(c, manager.AddPort, args[0], func(s *sheet, n flow.Port) { s.row(fmt.Sprint("added as port ", n)) })
	})
	del := &cobra.Command{Use: "del PORT", Short: "Remove a port and restore its interface", Args: cobra.ExactArgs(1), ValidArgsFunction: completeInterfaces}
	newClient("switch", del, func(c *client, args []string) error {
		return ask(c, manager.DelPort, args[0], func(*sheet, rpc.None) {})
	})
	c := &cobra.Command{Use: "port", Short: "Add or remove a port of a running switch"}
	c.AddCommand(add, del)
	return c
}

func traceCommand() *cobra.Command {
	var query manager.TraceQuery
	c := newClient("switch", &cobra.Command{
		Use:     "trace FIELDS...",
		Short:   "Say what happens to a frame, and why",
		Long:    "Say what happens to a frame, and why. Fields are written as for ovs-ofctl. Nothing is sent or learned.",
		Example: "  weir trace in_port=eth1,tcp,nw_src=10.0.0.1,nw_dst=10.0.0.2,tcp_dst=80",
		Args:    cobra.MinimumNArgs(1),
	}, func(c *client, args []string) error {
		query.Fields = strings.Join(args, ",")
		return ask(c, manager.Trace, query, func(s *sheet, t datapath.Trace) {
			s.row("frame", t.Frame)
			for i, step := range t.Steps {
				s.row(i+1, step)
			}
			s.row("result", t.Actions)
			s.row("cached", t.Cached)
			s.row("kernel path", t.Kernel)
		})
	}).withJSON()
	c.Flags().BytesHexVar(&query.Frame, "frame", nil, "the frame's bytes in hexadecimal, in place of all fields but in_port")
	return c.Command
}

// announcer says when the first bytes come, by which time the capture is on.
type announcer struct {
	io.Writer
	announce func()
}

func (a announcer) Write(b []byte) (int, error) {
	a.announce()
	return a.Writer.Write(b)
}

func captureCommand() *cobra.Command {
	var query manager.CaptureQuery
	var path string
	c := newClient("switch", &cobra.Command{
		Use:     "capture [PORT...]",
		Short:   "Record the frames that enter and leave ports, as pcapng",
		Long:    "Record the frames that enter and leave ports, as pcapng. Meanwhile every frame takes the slower path through the workers.",
		Example: "  weir capture eth1 -w eth1.pcapng\n  weir capture | tcpdump -nr -",
	}, func(c *client, args []string) error {
		out, empty := c.OutOrStdout(), func() {}
		if path != "-" {
			file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o600)
			if err != nil {
				return err
			}
			defer file.Close()
			// What it holds is kept until the switch has accepted the capture. A pipe holds nothing.
			out, empty = file, func() { _ = file.Truncate(0) }
		} else if _, err := unix.IoctlGetTermios(unix.Stdout, unix.TCGETS); err == nil {
			return usagef("pcapng is binary; write it to a file with -w, or pipe it to: tcpdump -nr -")
		}
		query.Ports = args
		announce := sync.OnceFunc(func() {
			empty()
			fmt.Fprintln(c.ErrOrStderr(), "capturing; stop with Ctrl-C")
		})
		if err := rpc.CallStream(c.Context(), c.socket(), manager.Capture, query, announcer{out, announce}); c.Context().Err() == nil {
			return err
		}
		return nil
	})
	c.Flags().StringVarP(&path, "write", "w", "-", "write to this `file`")
	c.Flags().IntVarP(&query.Count, "count", "c", 0, "stop after this many frames")
	return c.Command
}

func versionCommand() *cobra.Command {
	return &cobra.Command{Use: "version", Short: "Print the version", Args: cobra.NoArgs, RunE: func(c *cobra.Command, _ []string) error {
		fmt.Fprintf(c.OutOrStdout(), "weir %s %s %s/%s\n", version.String(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
		return nil
	}}
}
