package cli

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/rpc"
)

func init() {
	commands = append(commands, whoCommand)
	topics = append(topics, journalCommand)
}

// moment is a flag that holds a time.
type moment struct{ time *time.Time }

func (m moment) Type() string   { return "time" }
func (m moment) String() string { return localTime(*m.time) }

func (m moment) Set(text string) (err error) {
	*m.time, err = parseMoment(text, time.Now())
	return err
}

func parseMoment(text string, now time.Time) (time.Time, error) {
	for _, layout := range []string{time.RFC3339, time.DateTime, "2006-01-02 15:04", "2006-01-02T15:04:05", "2006-01-02T15:04", time.DateOnly} {
		if t, err := time.ParseInLocation(layout, text, now.Location()); err == nil {
			return t, nil
		}
	}
	span := strings.TrimSpace(strings.TrimSuffix(text, "ago"))
	if d, err := time.ParseDuration(span); err == nil && d >= 0 {
		return now.Add(-d), nil
	}
	if days, ok := strings.CutSuffix(span, "d"); ok {
		if n, err := strconv.ParseUint(days, 10, 16); err == nil {
			return now.AddDate(0, 0, -int(n)), nil
		}
	}
	return time.Time{}, errors.New(`write a time as "2026-03-01 14:00", 2026-03-01, 2026-03-01T14:00:00Z or "2h ago"`)
}

func localTime(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.Local().Format(time.DateTime)
}

func whoCommand() *cobra.Command {
	var query api.WhoQuery
	c := newClient("controller", &cobra.Command{
		Use:   "who ADDRESS|NAME",
		Short: "Say what an IP address, MAC address, host or user is bound to, or was",
		Args:  cobra.ExactArgs(1),
	}, func(c *client, args []string) error {
		query.Subject = args[0]
		return ask(c, api.Who, query, func(s *sheet, list []api.Binding) {
			if len(list) == 0 {
				s.row(fmt.Sprintf("the journal has no binding of %s at %s", query.Subject, localTime(cmp.Or(query.At, time.Now()))))
				return
			}
			s.row("HOST", "MAC", "ADDRESSES", "USERS", "PLACE", "FROM", "UNTIL")
			for _, b := range list {
				addresses, users, place := bindingWords(&b)
				s.row(b.Host, b.MAC, addresses, users, place, localTime(b.From), localTime(b.Until))
			}
		})
	}).withJSON()
	c.Flags().Var(moment{&query.At}, "at", `ask about this time, such as "2026-03-01 14:00" or "2h ago" (default: now)`)
	return c.Command
}

func bindingWords(b *api.Binding) (addresses, users, place string) {
	var ips, names []string
	for _, a := range b.Addresses {
		ips = append(ips, a.IP.String())
	}
	for _, u := range b.Users {
		names = append(names, u.Name)
	}
	if place = "away"; b.Switch != "" {
		place = b.Switch + ":" + cmp.Or(b.PortName, b.Port.String())
	}
	return strings.Join(ips, ","), strings.Join(names, ","), place
}

func journalCommand() *cobra.Command {
	var query api.JournalQuery
	c := newClient("controller", &cobra.Command{
		Use:   "journal [TEXT]",
		Short: "Verdicts and changes of bindings, newest first",
		Args:  cobra.MaximumNArgs(1),
	}, func(c *client, args []string) error {
		if query.Limit < 1 {
			return errors.New("--limit must be at least 1")
		}
		query.Text = strings.Join(args, "")
		entries := []api.JournalEntry{}
		for more := true; more; more = query.Cursor != "" && query.Limit > 0 {
			page, err := rpc.Call(c.Context(), c.socket(), api.SearchJournal, query)
			if err != nil {
				return err
			}
			entries = append(entries, page.Entries...)
			query.Cursor, query.Limit = page.Next, query.Limit-len(page.Entries)
		}
		return answer(c, entries, printJournal)
	}).withJSON()
	c.Flags().StringVar(&query.Action, "action", "", "only this `action`: "+strings.Join(api.JournalActions, ", "))
	c.Flags().Var(moment{&query.From}, "since", `nothing before this time, such as "2026-03-01 14:00" or "2h ago"`)
	c.Flags().Var(moment{&query.To}, "until", "nothing after this time")
	c.Flags().IntVar(&query.Limit, "limit", 100, "at most this `number` of entries")
	return c.Command
}

func printJournal(s *sheet, entries []api.JournalEntry) {
	s.row("TIME", "ACTION", "HOST", "USER", "PLACE", "WHAT", "WHY")
	for _, e := range entries {
		if v := e.Verdict; v != nil {
			what := fmt.Sprintf("type %#04x to %s", uint16(v.Type), v.DstHost)
			if v.Src.IsValid() && v.Dst.IsValid() {
				name := map[packet.Proto]string{unix.IPPROTO_TCP: "tcp", unix.IPPROTO_UDP: "udp", unix.IPPROTO_ICMP: "icmp", unix.IPPROTO_ICMPV6: "icmp6"}[v.Proto]
				what = fmt.Sprintf("%s %s to %s %s", cmp.Or(name, fmt.Sprint("protocol ", v.Proto)), v.Src, v.Dst, v.DstHost)
			} else if v.Type == 0 { // about a host or a port, not a flow
				what = ""
			}
			s.row(localTime(e.Time), e.Action, v.SrcHost, v.User, v.Switch+":"+v.Port.String(), what, strings.TrimSpace(v.Rule+" "+v.Reason))
		} else if b := cmp.Or(e.Binding, e.Previous); b != nil {
			addresses, users, place := bindingWords(b)
			s.row(localTime(e.Time), e.Action, b.Host, users, place, fmt.Sprint(b.MAC, " ", addresses), "")
		}
	}
}
