package cli

import (
	"fmt"

	"github.com/spf13/pflag"

	"github.com/weirswitch/weir/manager"
	"github.com/weirswitch/weir/switchcore/rstp"
)

func init() { topic("switch", "stp", "The spanning tree", manager.ShowSTP, printSTP) }

func stpFlags(f *pflag.FlagSet, c *manager.STPConfig) {
	f.BoolVar(&c.STP, "stp", false, "run the rapid spanning tree protocol, so that loops in the cabling are safe")
	f.IntVar(&c.STPPriority, "stp-priority", rstp.DefaultPriority, "bridge priority, in steps of 4096; the lowest becomes the root")
}

func printSTP(s *sheet, info manager.STPInfo) {
	s.row(fmt.Sprintf("bridge %s, root %s at cost %d, topology changes: %d", info.Bridge, info.Root, info.Cost, info.Changes))
	s.row("PORT", "NAME", "ROLE", "STATE", "COST", "EDGE", "PROTOCOL", "DESIGNATED BRIDGE")
	for _, p := range info.Ports {
		protocol := "stp"
		if p.Rapid {
			protocol = "rstp"
		}
		s.row(p.Number, info.Names[p.Number], p.Role, p.State, p.Cost, p.Edge, protocol, p.Designated)
	}
}
