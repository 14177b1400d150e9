package api

import (
	"net/netip"
	"time"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/rpc"
)

// Calls about the journal.
const (
	Who           rpc.Route[WhoQuery, []Binding]       = "who"
	SearchJournal rpc.Route[JournalQuery, JournalPage] = "journal"
)

// JournalActions are the actions of verdicts, and then of changes of bindings.
var JournalActions = []string{"allow", "deny", "waypoint", "http_redirect", "would_deny", "revoked", "blocked", "bind", "unbind"}

// WhoQuery asks what an IP address, MAC address, host or user was bound to.
type WhoQuery struct {
	Subject string    `json:"subject"`
	At      time.Time `json:"at,omitzero"` // zero for now
}

// Binding is what is bound to one MAC address.
type Binding struct {
	MAC         packet.MAC `json:"mac"`
	Host        string     `json:"host"`
	Switch      string     `json:"switch"` // empty while the host is away
	Port        flow.Port  `json:"port"`
	PortName    string     `json:"port_name"`
	Addresses   []Address  `json:"addresses"`
	Users       []User     `json:"users"`
	CallsItself string     `json:"calls_itself"` // by DHCP; it proves nothing
	Since       time.Time  `json:"since"`        // when it came to this port, or left
	// From and Until bound the time in which all of this held. Only the journal
	// sets them. Until is zero while it still holds.
	From  time.Time `json:"from,omitzero"`
	Until time.Time `json:"until,omitzero"`
}

// Address is an IP address of a host.
type Address struct {
	IP      netip.Addr `json:"ip"`
	Expires time.Time  `json:"expires,omitzero"`
}

// User is a login at a host.
type User struct {
	Name    string    `json:"name"`
	Groups  []string  `json:"groups"`
	Expires time.Time `json:"expires"`
}

// JournalQuery selects entries. A zero field selects all.
type JournalQuery struct {
	Text   string    `json:"text"` // a whole address, or part of a name, rule or reason
	Action string    `json:"action"`
	From   time.Time `json:"from,omitzero"`
	To     time.Time `json:"to,omitzero"` // inclusive, like From
	Limit  int       `json:"limit"`       // 0 for 100; a page holds at most 1,000
	Cursor string    `json:"cursor"`      // the previous page's Next
}

// JournalPage is entries, newest first. It may be short, or empty, and still have a Next.
type JournalPage struct {
	Entries []JournalEntry `json:"entries"`
	Next    string         `json:"next"` // empty at the end
}

// JournalEntry is a verdict, or a change of a binding.
type JournalEntry struct {
	Time     time.Time `json:"time"`
	Action   string    `json:"action"`
	Verdict  *Verdict  `json:"verdict,omitempty"`
	Binding  *Binding  `json:"binding,omitempty"`  // as it became; absent for unbind
	Previous *Binding  `json:"previous,omitempty"` // absent for a new one
}

// Verdict is a flow that was decided, and why.
type Verdict struct {
	SrcHost string           `json:"src_host"`
	DstHost string           `json:"dst_host"`
	User    string           `json:"user"`
	Src     netip.AddrPort   `json:"src"`
	Dst     netip.AddrPort   `json:"dst"`
	Type    packet.EtherType `json:"eth_type"`
	Proto   packet.Proto     `json:"proto"`
	Switch  string           `json:"switch"`
	Port    flow.Port        `json:"port"`
	Rule    string           `json:"rule"` // file and line
	Reason  string           `json:"reason"`
}
