package cli

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/weirswitch/weir/manager"
)

func joinFlags(f *pflag.FlagSet, c *manager.JoinConfig) {
	f.StringVar(&c.Join, "join", "", "be part of a Weir network, with this `file` from weir enroll")
	f.StringArrayVar(&c.Uplinks, "uplink", nil, "reach a controller over UDP at `host[:port]`, as a root of its tree; repeatable")
}

func init() {
	topic("switch", "neighbors", "The switches at the other ends of the links", manager.ShowNeighbors, func(s *sheet, all manager.Neighborhood) {
		s.row("PORT", "INTERFACE", "NEIGHBOR", "ID", "ITS PORT")
		for _, n := range all.Neighbors {
			s.row(n.Port, n.Interface, n.Name, n.ID, n.PeerPort)
		}
		printRefusals(s, all.Refused)
	})
	topic("switch", "tree", "The way to each controller", manager.ShowTree, func(s *sheet, all manager.Trees) {
		s.row("REPLICA", "CONNECTED", "DEPTH", "THROUGH", "RTT", "AGE", "LAST ERROR")
		for _, b := range all.Trees {
			through := b.Uplink
			if b.Parent != nil {
				through = fmt.Sprintf("%s on port %v", b.Parent.Name, b.Parent.Port)
			}
			s.row(b.Replica, b.Connected, b.Depth, through, time.Duration(b.RTTMicros)*time.Microsecond, millis(b.AgeMS), b.LastError)
		}
		if all.Closed != "" {
			for line := range strings.SplitSeq("this switch forwards nothing: "+all.Closed, "\n") {
				s.row(line)
			}
		}
		printRefusals(s, all.Refused)
	})
}

func printRefusals(s *sheet, counts map[string]uint64) {
	if len(counts) > 0 {
		s.row()
		s.row("REFUSED", "COUNT")
	}
	for _, reason := range slices.Sorted(maps.Keys(counts)) {
		s.row(reason, counts[reason])
	}
}
