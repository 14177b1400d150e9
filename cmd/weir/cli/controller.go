package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/controller"
	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/internal/channel"
	"github.com/weirswitch/weir/internal/rpc"
	"github.com/weirswitch/weir/internal/statedir"
)

func init() {
	commands = append(commands, controllerCommand, enrollCommand, revokeCommand, reloadCommand)
	topics = append(topics, topologyCommand)
}

func controllerCommand() *cobra.Command {
	var options controller.Options
	var logs logging
	c := &cobra.Command{
		Use:   "controller -c network.yaml",
		Short: "Run the controller of a network",
		Args:  cobra.NoArgs,
		RunE: func(c *cobra.Command, _ []string) error {
			log, signals := logs.logger(c), hangups()
			running, err := controller.Start(c.Context(), options, log)
			if err == nil {
				serve(running.Context(), signals, log, running.Reload)
				err = context.Cause(running.Context())
			}
			if errors.Is(err, context.Cause(c.Context())) { // it was told to stop
				err = nil
			}
			if running != nil {
				err = errors.Join(err, running.Close())
			}
			return err
		},
	}
	f := c.Flags()
	storeFlags(f, &options)
	f.Uint8Var((*uint8)(&options.Replica), "replica", 0, "this controller's `number` among those that share etcd, from 0 to 4")
	f.BoolVar(&options.Publish, "publish", false, "put this controller's files in place of those in etcd as it starts")
	c.AddCommand(backupCommands()...)
	f.StringVar(&options.Listen, "listen", fmt.Sprint(":", channel.DefaultPort), "UDP `address` for the switches' uplinks")
	f.StringVar(&options.Metrics, "metrics", "", "serve Prometheus metrics on this `address`; a bare port means loopback")
	f.StringVar(&options.Enforcement, "enforcement", "", "use this `mode` in place of the file's")
	f.StringVar(&options.Console.Address, "console", "", "serve the web console and its API on this `address`; a bare port means loopback, and any other address TLS")
	f.StringVar(&options.Console.Cert, "console-cert", "", "the console's certificate `file` (default: a self-signed one)")
	f.StringVar(&options.Console.Key, "console-key", "", "the `file` with its key, if that is another")
	logs.flags(c)
	return c
}

func enrollCommand() *cobra.Command {
	var enrolment api.Enrolment
	var path string
	c := newClient("controller", &cobra.Command{
		Use:   "enroll SWITCH",
		Short: "Write the file with which a switch joins the network",
		Long:  "Write the file with which a switch joins the network. An earlier file for the same name stops working.",
		Args:  cobra.ExactArgs(1),
	}, func(c *client, args []string) error {
		enrolment.Name, path = args[0], cmp.Or(path, filepath.Base(args[0])+".join")
		// Enrolling revokes the old identity, so first make sure that the new one can be kept.
		if err := unix.Access(filepath.Dir(path), unix.W_OK); err != nil && path != "-" {
			return fmt.Errorf("cannot write %s: %w", path, err)
		}
		text, err := rpc.Call(c.Context(), c.socket(), api.Enroll, enrolment)
		if err != nil || path == "-" {
			fmt.Fprint(c.OutOrStdout(), text)
			return err
		}
		if err := statedir.WriteFile(path, []byte(text)); err != nil {
			return err
		}
		fmt.Fprintf(c.OutOrStdout(), "wrote %s; copy it to the switch, keep it secret, and run there:\n  weir switch --join %s INTERFACE...\n", path, filepath.Base(path))
		return nil
	})
	c.Flags().StringVarP(&path, "output", "o", "", "write this `file`, or - for standard output (default SWITCH.join)")
	c.Flags().DurationVar(&enrolment.Lifetime, "lifetime", 0, "time in which the switch must first join (default: the network's certificate-lifetime)")
	return c.Command
}

func revokeCommand() *cobra.Command {
	return newClient("controller", &cobra.Command{Use: "revoke SWITCH", Short: "Shut a switch out of the network", Args: cobra.ExactArgs(1)},
		func(c *client, args []string) error { return ask(c, api.Revoke, args[0], func(*sheet, rpc.None) {}) }).Command
}

func topologyCommand() *cobra.Command {
	var dot bool
	c := newClient("controller", &cobra.Command{Use: "topology", Short: "The controller's switches and links", Args: cobra.NoArgs}, func(c *client, _ []string) error {
		if dot {
			return ask(c, api.ShowTopology, rpc.None{}, drawTopology)
		}
		return ask(c, api.ShowTopology, rpc.None{}, printTopology)
	}).withJSON()
	c.Flags().BoolVar(&dot, "dot", false, "print a graph for Graphviz")
	return c.Command
}

func printTopology(s *sheet, t api.Topology) {
	s.row("SWITCH", "ID", "CONNECTED", "PARENT", "DEPTH", "CERTIFICATE")
	for _, each := range t.Switches {
		if each.Enrolled {
			s.row(each.Name, each.ID, each.Connected, each.Parent, each.Depth, "until "+each.Expires.Local().Format(time.DateOnly))
		} else {
			s.row(each.Name, "", false, "", "", "none: weir enroll "+each.Name)
		}
	}
	s.row()
	s.row("SWITCH", "PORT", "SWITCH", "PORT", "IN TREE")
	for _, l := range t.Links {
		s.row(l.A.Switch, l.A.Port, l.B.Switch, l.B.Port, l.Tree)
	}
	for _, each := range t.Switches {
		if each.Problem != "" {
			s.row()
			fmt.Fprintf(s, "%s did not join: %s\n", each.Name, each.Problem)
		}
	}
}

func drawTopology(s *sheet, t api.Topology) {
	fmt.Fprintln(s, "graph weir {")
	for _, each := range t.Switches {
		fmt.Fprintf(s, "  %q [shape=box, style=%s];\n", each.Name, map[bool]string{true: "solid", false: "dashed"}[each.Connected])
	}
	for _, l := range t.Links {
		fmt.Fprintf(s, "  %q -- %q [taillabel=%d, headlabel=%d, style=%s];\n", l.A.Switch, l.B.Switch, l.A.Port, l.B.Port, map[bool]string{true: "bold", false: "solid"}[l.Tree])
	}
	fmt.Fprintln(s, "}")
}
