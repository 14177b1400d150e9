package cli

import (
	"cmp"
	"encoding/json"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/switchcore/authority"
)

// authorityView is what a switch or the controller says. Only the latter lists partitions.
type authorityView struct {
	authority.Status
	Updating   bool            `json:"updating"`
	Problem    string          `json:"problem"`
	Parties    int             `json:"parties"`
	Partitions []api.Partition `json:"partitions"`
}

func init() {
	topics = append(topics, func() *cobra.Command {
		command := &cobra.Command{Use: "authority", Short: "Wildcard rules and their counters, on a switch or else the controller", Args: cobra.NoArgs}
		return newClient("switch", command, func(c *client, _ []string) error {
			var view authorityView
			raw, err := askEither(c, string(api.ShowAuthority), &view)
			if err != nil {
				return err
			}
			return answer(c, raw, func(s *sheet, _ json.RawMessage) { printAuthority(s, view) })
		}).withJSON().Command
	})
}

func printAuthority(s *sheet, v authorityView) {
	if v.Partitions == nil {
		s.row(fmt.Sprintf("edition %d, %d hosts, %d requests remembered", v.Edition, v.Hosts, v.Requests))
		s.row(fmt.Sprintf("rules: %d partition, %d authority, %d cache", v.PartitionRules, v.AuthorityRules, v.CacheRules))
		s.row(fmt.Sprintf("frames: %d redirected, %d decided for other switches", v.Redirected, v.Decided))
	} else {
		state := "in force"
		if v.Updating {
			state = "being updated"
		}
		s.row(fmt.Sprintf("edition %d, %d parties, %s", v.Edition, v.Parties, cmp.Or(v.Problem, state)))
		s.row()
		s.row("PARTITION", "RULES", "AUTHORITIES")
		for i, p := range v.Partitions {
			s.row(i+1, p.Rules, strings.Join(p.Authorities, ", "))
		}
	}
	s.row()
	s.row("LINE", "FRAMES", "BYTES")
	for _, l := range v.Lines {
		s.row(l.Line, l.Packets, l.Bytes)
	}
}
