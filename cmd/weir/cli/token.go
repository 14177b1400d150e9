package cli

import (
	"time"

	"github.com/spf13/cobra"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/internal/rpc"
)

func init() { commands = append(commands, tokenCommand) }

func tokenCommand() *cobra.Command {
	var request api.TokenRequest
	create := newClient("controller", &cobra.Command{Use: "create NAME", Short: "Print a new token; it cannot be shown again", Args: cobra.ExactArgs(1)},
		func(c *client, args []string) error {
			request.Name = args[0]
			return ask(c, api.CreateToken, request, func(s *sheet, secret string) { s.row(secret) })
		})
	create.Flags().BoolVar(&request.Admin, "admin", false, "let it change the policy, and not only read")
	create.Flags().DurationVar(&request.Lifetime, "lifetime", 90*24*time.Hour, "time until it expires")
	list := newClient("controller", &cobra.Command{Use: "list", Short: "List the tokens", Args: cobra.NoArgs}, func(c *client, _ []string) error {
		return ask(c, api.ListTokens, rpc.None{}, func(s *sheet, tokens []api.Token) {
			s.row("NAME", "ADMIN", "CREATED", "EXPIRES")
			for _, t := range tokens {
				s.row(t.Name, t.Admin, t.Created.Local().Format(time.DateTime), t.Expires.Local().Format(time.DateTime))
			}
		})
	}).withJSON()
	revoke := newClient("controller", &cobra.Command{Use: "revoke NAME", Short: "Make a token stop working", Args: cobra.ExactArgs(1)},
		func(c *client, args []string) error {
			return ask(c, api.RevokeToken, args[0], func(*sheet, rpc.None) {})
		})
	c := &cobra.Command{Use: "token", Short: "Say who may use the console and its API"}
	c.AddCommand(create.Command, list.Command, revoke.Command)
	return c
}
