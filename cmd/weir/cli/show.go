package cli

import (
	"fmt"
	"maps"
	"slices"

	"github.com/spf13/cobra"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/rpc"
	"github.com/weirswitch/weir/manager"
)

// topics make the subcommands of `weir show`. Each file adds its own.
var topics []func() *cobra.Command

// topic adds a subcommand of `weir show` that asks a daemon.
func topic[Out any](daemon, name, help string, route rpc.Route[rpc.None, Out], text func(*sheet, Out)) {
	topics = append(topics, func() *cobra.Command {
		return newClient(daemon, &cobra.Command{Use: name, Short: help, Args: cobra.NoArgs}, func(c *client, _ []string) error {
			return ask(c, route, rpc.None{}, text)
		}).withJSON().Command
	})
}

func init() {
	commands = append(commands, func() *cobra.Command {
		c := &cobra.Command{Use: "show", Short: "Show the state of a running switch or controller"}
		for _, each := range topics {
			c.AddCommand(each())
		}
		return c
	})
	topic("switch", "ports", "Ports, their backends and their counts", manager.ShowPorts, printPorts)
	topic("switch", "stats", "Frames by path, the flow table, and drops by reason", manager.ShowStats, printStats)
	topic("switch", "flows", "Entries of the flow table", manager.ShowFlows, func(s *sheet, list []datapath.Flow) {
		s.row("MATCH", "ACTIONS", "KERNEL", "PACKETS", "BYTES", "IDLE")
		for _, f := range list {
			s.row(f.Match, f.Actions, f.Kernel, f.Packets, f.Bytes, millis(f.IdleMS))
		}
	})
}

func printPorts(s *sheet, list []manager.PortInfo) {
	s.row("PORT", "NAME", "STATE", "BACKEND", "QUEUES", "MTU", "KERNEL PATH", "RX", "TX", "DROPPED")
	for _, p := range list {
		state := "down"
		if p.Up {
			state = "up"
		} else if !p.Present {
			state = "missing"
		} else if p.Shut != "" {
			state = "shut"
		}
		name := p.Name
		if p.Present && p.Interface != "" && p.Interface != name {
			name += " (now " + p.Interface + ")"
		}
		s.row(p.Status.Number, name, state, p.Backend, p.Queues, p.MTU, p.KernelPath, p.RxPackets, p.TxPackets, p.RxDropped+p.TxDropped)
	}
	for _, p := range list {
		if p.Shut != "" {
			s.row(fmt.Sprintf("%s carries no data: %s", p.Name, p.Shut))
		}
	}
}

func printStats(s *sheet, stats datapath.Stats) {
	s.row("frames on the kernel path", stats.KernelPackets)
	s.row("frames through workers", stats.WorkerPackets)
	s.row("decisions", stats.Decisions)
	s.row("flows", fmt.Sprintf("%d of %d, %d evicted", stats.Flows, stats.Capacity, stats.Evictions))
	s.row("blocked hosts", stats.BlockedHosts)
	s.row("workers", stats.Workers)
	s.row("buffers", fmt.Sprintf("%d, %d missing", stats.Buffers, stats.MissingBuffers))
	for _, reason := range slices.Sorted(maps.Keys(stats.Drops)) {
		if n := stats.Drops[reason]; n > 0 {
			s.row("dropped: "+reason, n)
		}
	}
}
