package cli

import (
	"fmt"
	"strings"

	"github.com/spf13/pflag"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/manager"
)

func init() { topic("switch", "offload", "Flows in hardware", manager.ShowOffload, printOffload) }

func offloadFlags(f *pflag.FlagSet, c *manager.OffloadConfig) {
	f.StringVar(&c.Offload, "offload", "", "give busy flows to hardware, as `KIND[:TARGET]`; the kinds are "+strings.Join(manager.OffloadKinds(), ", "))
	f.BoolVar(&c.OffloadLoose, "offload-loose", false, "offload a flow even if the hardware mistakes fragments or other unusual frames for it; they then escape the rules")
}

func printOffload(s *sheet, stats datapath.OffloadStats) {
	s.row("device", stats.Device)
	s.row("state", stats.State)
	s.row("loose", stats.Loose)
	s.row("ports", strings.Join(stats.Ports, " "))
	s.row("flows", fmt.Sprintf("%d of %d, %d installed in all, %d evicted", stats.Flows, stats.Capacity, stats.Installs, stats.Evictions))
	s.row("frames in hardware", stats.Packets)
	s.row("left in software", fmt.Sprintf("%d times as inexact, %d for lack of room", stats.Refused, stats.NoRoom))
	if stats.Failures > 0 {
		s.row("failures", fmt.Sprintf("%d, the last: %s", stats.Failures, stats.Error))
	}
}
