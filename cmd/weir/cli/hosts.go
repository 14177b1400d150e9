package cli

import (
	"strings"

	"github.com/weirswitch/weir/controller/api"
)

func init() {
	topic("controller", "bindings", "The controller's hosts, with their ports, addresses and users", api.ShowBindings, func(s *sheet, list []api.Binding) {
		s.row("HOST", "MAC", "PORT", "ADDRESSES", "USERS", "CALLS ITSELF")
		for _, b := range list {
			var addresses, users []string
			for _, a := range b.Addresses {
				addresses = append(addresses, a.IP.String())
			}
			for _, u := range b.Users {
				users = append(users, u.Name)
			}
			port := "away"
			if b.Switch != "" {
				port = b.Switch + ":" + b.Port.String()
			}
			s.row(b.Host, b.MAC, port, strings.Join(addresses, " "), strings.Join(users, " "), b.CallsItself)
		}
	})
	topic("controller", "connections", "Flows that the controller has allowed, with their rules and paths", api.ShowConnections, func(s *sheet, list []api.Connection) {
		s.row("FROM", "TO", "PROTOCOL", "SOURCE", "DESTINATION", "ACTION", "RULE", "PATH")
		for _, c := range list {
			s.row(c.From, c.To, c.Proto, c.Src, c.Dst, c.Action, c.Rule, strings.Join(c.Path, " "))
		}
	})
}
