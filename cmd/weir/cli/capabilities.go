package cli

import (
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/internal/rpc"
	"github.com/weirswitch/weir/switchcore/sane"
)

// capabilitiesView is what a switch or the controller says. Only the latter has a list.
type capabilitiesView struct {
	sane.Status
	api.Capabilities
}

func init() {
	commands = append(commands, capabilityCommand)
	topics = append(topics, func() *cobra.Command {
		command := &cobra.Command{Use: "capabilities", Short: "Keys and revocations on a switch, or else what the controller has issued", Args: cobra.NoArgs}
		return newClient("switch", command, func(c *client, _ []string) error {
			var view capabilitiesView
			raw, err := askEither(c, string(api.ShowCapabilities), &view)
			if err != nil {
				return err
			}
			return answer(c, raw, func(s *sheet, _ json.RawMessage) { printCapabilities(s, view) })
		}).withJSON().Command
	})
}

func capabilityCommand() *cobra.Command {
	var r api.Revocation
	revoke := newClient("controller", &cobra.Command{
		Use: "revoke HOST|ID", Short: "Stop the flows that a host has opened, or the one with this capability", Args: cobra.ExactArgs(1),
	}, func(c *client, args []string) error {
		r.Subject = args[0]
		return ask(c, api.RevokeCapabilities, r, func(s *sheet, done api.Revoked) {
			s.row(fmt.Sprint("flows revoked: ", done.Flows))
			printBarred(s, done.Barred)
		})
	}).withJSON()
	revoke.Flags().StringVar(&r.To, "to", "", "only flows to this `host`")
	pardon := newClient("controller", &cobra.Command{
		Use: "pardon HOST", Short: "Forget that a host was revoked, and give it access again", Args: cobra.ExactArgs(1),
	}, func(c *client, args []string) error {
		return ask(c, api.PardonSender, args[0], func(*sheet, rpc.None) {})
	})
	c := &cobra.Command{Use: "capability", Short: "Revoke capabilities, or pardon a sender"}
	c.AddCommand(revoke.Command, pardon.Command)
	return c
}

func printBarred(s *sheet, list []api.Barred) {
	for _, b := range list {
		s.row(fmt.Sprintf("%s has lost access until %s", b.Host, b.Until.Format(time.DateTime)))
	}
}

func printCapabilities(s *sheet, v capabilitiesView) {
	if v.List == nil {
		s.row(fmt.Sprintf("%d grants, %d of %d revocations", v.Grants, v.Revocations, sane.MaxRevoked))
		s.row(fmt.Sprintf("keys changed: %d by age, %d for a full list", v.Rotations, v.Voids))
		s.row()
		s.row("REPLICA", "EPOCH", "AGE")
		for _, k := range v.Keys {
			s.row(k.Replica, k.Epoch, millis(k.AgeMS))
		}
		return
	}
	s.row(fmt.Sprintf("%d issued, %d revoked", v.Issued, v.Revoked))
	printBarred(s, v.Barred)
	s.row()
	s.row("ID", "FROM", "TO", "PROTOCOL", "SOURCE", "DESTINATION", "PATH", "BACKUP", "LEFT")
	for _, c := range v.List {
		s.row(c.ID, c.From, c.To, c.Proto, c.Src, c.Dst, strings.Join(c.Path, " "), c.Backup, max(time.Until(c.Expires), 0).Round(time.Second))
	}
}
