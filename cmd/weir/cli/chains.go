package cli

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/internal/rpc"
	"github.com/weirswitch/weir/internal/statedir"
	"github.com/weirswitch/weir/manager"
)

// chainsView is what a switch and a controller say of chains. Only a switch counts frames.
type chainsView struct {
	manager.Chains
	Waiting  []string          `json:"waiting"`
	Refusals map[string]string `json:"refusals"`
}

func init() {
	topics = append(topics, func() *cobra.Command {
		command := &cobra.Command{Use: "chains", Short: "Chains and their middleboxes, on a switch or else the controller", Args: cobra.NoArgs}
		return newClient("switch", command, func(c *client, _ []string) error {
			if _, err := os.Stat(string(c.socket())); err != nil && !c.Flags().Changed("state-dir") {
				c.stateDir = statedir.Default("controller")
			}
			raw, err := rpc.Call(c.Context(), c.socket(), rpc.Route[rpc.None, json.RawMessage](api.ShowChains), rpc.None{})
			var view chainsView
			if err = cmp.Or(err, json.Unmarshal(raw, &view)); err != nil {
				return err
			}
			return answer(c, raw, func(s *sheet, _ json.RawMessage) { printChains(s, view) })
		}).withJSON().Command
	})
}

func printChains(s *sheet, v chainsView) {
	row := func(counts int, cells ...any) {
		if v.Waiting != nil {
			cells = cells[:len(cells)-counts]
		}
		s.row(cells...)
	}
	state := "in force"
	if len(v.Waiting) > 0 {
		state = "waiting for " + strings.Join(v.Waiting, ", ")
	} else if v.Updating {
		state = "being updated"
	}
	s.row(fmt.Sprintf("version %d, %s", v.Version, state))
	for _, name := range slices.Sorted(maps.Keys(v.Refusals)) {
		s.row(name + ": " + v.Refusals[name])
	}
	s.row()
	row(2, "CHAIN", "FROM", "TRAFFIC", "VIA", "REQUESTS", "REPLIES")
	for _, c := range v.Status.Chains {
		var hops []string
		for _, h := range c.Hops {
			hops = append(hops, h.Type+" ("+strings.Join(h.Instances, ", ")+")")
		}
		row(2, c.Name, c.From, c.Selector, strings.Join(hops, " > "), c.Requests, c.Replies)
	}
	s.row()
	row(2, "MIDDLEBOX", "TYPE", "AT", "STATE", "FRAMES", "REDIRECTED")
	for _, b := range v.Boxes {
		row(2, b.Name, b.Type, strings.Trim(fmt.Sprint(b.At), "[]"), strings.TrimSuffix(b.State+": "+v.Faults[b.Name], ": "), b.Frames, b.Redirected)
	}
}
