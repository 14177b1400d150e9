package cli

import (
	"strings"

	"github.com/spf13/cobra"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/internal/rpc"
)

func init() { commands = append(commands, serviceCommand) }

func serviceCommand() *cobra.Command {
	var as string
	named := func(args []string) api.DirectoryName {
		return api.DirectoryName{Name: append(args, ".")[0], As: as}
	}
	silent := func(*sheet, rpc.None) {}
	c := &cobra.Command{Use: "service", Short: "Publish services, and say who may find and use them"}
	c.PersistentFlags().StringVar(&as, "as", "", "act with the rights of `USER@HOST`, or of HOST, in place of the operator's")

	publish := newClient("controller", &cobra.Command{
		Use: "publish NAME HOST PORT", Short: "Name a port of a host, and close it to all who may not acquire that name",
		Example: "  weir service publish lab.wiki web tcp/80", Args: cobra.ExactArgs(3),
	}, func(c *client, args []string) error {
		return ask(c, api.Publish, api.Publication{DirectoryName: named(args), Host: args[1], Port: args[2]}, silent)
	})
	unpublish := newClient("controller", &cobra.Command{
		Use: "unpublish NAME", Short: "Withdraw a service, and leave its port to the policy alone", Args: cobra.ExactArgs(1),
	}, func(c *client, args []string) error { return ask(c, api.Unpublish, named(args), silent) })
	list := newClient("controller", &cobra.Command{
		Use: "list [NAME]", Short: "List the services, or those at and below a name", Args: cobra.MaximumNArgs(1),
	}, func(c *client, args []string) error {
		return ask(c, api.ListServices, named(args), func(s *sheet, list []api.Service) {
			s.row("NAME", "HOST", "PORT")
			for _, each := range list {
				s.row(each.Name, each.Host, each.Port)
			}
		})
	}).withJSON()

	var change api.RightsChange
	acl := newClient("controller", &cobra.Command{
		Use: "acl NAME [WHO]", Short: "Show or change the rights on a name and all below it",
		Long: "Show or change the rights on a name and all below it. The root is \".\". WHO is a user, a host, a group\n" +
			"or USER@HOST. The rights are publish, lookup, acquire and admin.",
		Example: "  weir service acl lab staff --grant lookup,acquire\n  weir service acl lab.wiki bob@laptop --deny acquire",
		Args:    cobra.RangeArgs(1, 2),
	}, func(c *client, args []string) error {
		change.DirectoryName, change.Who = named(args), append(args, "")[1]
		if edits := change.Clear || len(change.Grant)+len(change.Deny) > 0; edits != (change.Who != "") {
			return usagef("a change needs both WHO and one of --grant, --deny and --clear")
		}
		return ask(c, api.ChangeRights, change, func(s *sheet, lines []api.RightsLine) {
			s.row("NAME", "WHO", "GRANTED", "DENIED")
			for _, l := range lines {
				s.row(l.Name, l.Who, strings.Join(l.Granted, ","), strings.Join(l.Denied, ","))
			}
		})
	}).withJSON()
	acl.Flags().StringSliceVar(&change.Grant, "grant", nil, "give WHO these `rights`")
	acl.Flags().StringSliceVar(&change.Deny, "deny", nil, "deny WHO these `rights`, whatever else grants them")
	acl.Flags().BoolVar(&change.Clear, "clear", false, "first remove what this name says of WHO")

	c.AddCommand(publish.Command, unpublish.Command, list.Command, acl.Command)
	return c
}
