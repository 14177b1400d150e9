package cli

import (
	"github.com/spf13/pflag"

	"github.com/weirswitch/weir/manager"
)

func openFlowFlags(f *pflag.FlagSet, c *manager.OpenFlowConfig) {
	f.StringArrayVar(&c.Controllers, "controller", nil, "connect to an OpenFlow controller at this `target`: tcp:HOST:PORT, ssl:HOST:PORT or unix:PATH; repeatable")
	f.StringArrayVar(&c.Listen, "listen", nil, "accept OpenFlow connections at this `target`: punix:PATH, ptcp:PORT[:IP] or pssl:PORT[:IP]; repeatable")
	f.StringVar(&c.DatapathID, "datapath-id", "", "the switch's id, in `hex` (default: random, and kept in the state folder)")
	f.StringVar(&c.FailMode, "fail-mode", "secure", "without a controller, follow the rules or learn: `secure|standalone`")
	f.BoolVar(&c.KeepRules, "keep-rules", false, "keep rules, groups and meters across restarts")
	f.StringVar(&c.TLSKey, "tls-key", "", "PEM `file` with the switch's private key")
	f.StringVar(&c.TLSCert, "tls-cert", "", "PEM `file` with the switch's certificate")
	f.StringVar(&c.TLSCA, "tls-ca", "", "PEM `file` with the authority that signs controllers' certificates")
	f.IntVar(&c.MissRate, "miss-rate", manager.DefaultMissRate, "most frames a second that one port sends to controllers")
}

func init() {
	topic("switch", "rules", "OpenFlow rules and their counts", manager.ShowRules, func(s *sheet, list []manager.Rule) {
		s.row("TABLE", "PRIORITY", "MATCH", "ACTIONS", "PACKETS", "BYTES", "AGE")
		for _, r := range list {
			s.row(r.Table, r.Priority, r.Match, r.Actions, r.Packets, r.Bytes, millis(r.AgeMS))
		}
	})
	topic("switch", "groups", "OpenFlow groups and their counts", manager.ShowGroups, printCounted("GROUP"))
	topic("switch", "meters", "OpenFlow meters and their counts", manager.ShowMeters, printCounted("METER"))
	topic("switch", "controllers", "OpenFlow connections", manager.ShowControllers, func(s *sheet, list []manager.ControllerStatus) {
		s.row("CONTROLLER", "CONNECTED", "ROLE", "AGE", "DROPPED", "LAST ERROR")
		for _, c := range list {
			s.row(c.Name, c.Connected, c.Role, millis(c.AgeMS), c.Dropped, c.LastError)
		}
	})
}

func printCounted(heading string) func(*sheet, []manager.Counted) {
	return func(s *sheet, list []manager.Counted) {
		s.row(heading, "REFERENCES", "PACKETS", "BYTES")
		for _, c := range list {
			s.row(c.Text, c.References, c.Packets, c.Bytes)
		}
	}
}
