package api

import (
	"time"

	"github.com/weirswitch/weir/controller/internal/policy"
	"github.com/weirswitch/weir/internal/rpc"
)

// Calls that the web console adds. Over HTTP each is /v1/ROUTE: a GET if its
// input is rpc.None, and otherwise a POST. A failure is {"error": TEXT}.
const (
	ShowStatus    rpc.Route[rpc.None, Status]        = "status"
	ShowLoad      rpc.Route[rpc.None, []PortLoad]    = "load"
	ShowUsers     rpc.Route[rpc.None, []Login]       = "users"
	ShowBoxes     rpc.Route[rpc.None, []Box]         = "middleboxes"
	Reach         rpc.Route[ReachQuery, Reachable]   = "reach"
	ShowPolicy    rpc.Route[rpc.None, PolicyFiles]   = "policy"
	CheckPolicy   rpc.Route[PolicyEdit, Preview]     = "policy/check"
	PreviewPolicy rpc.Route[PolicyEdit, Preview]     = "policy/preview"
	SavePolicy    rpc.Route[PolicyEdit, PolicyFiles] = "policy/save"
	// WhoAmI exists only over HTTP.
	WhoAmI rpc.Route[rpc.None, Token] = "whoami"
)

// Calls about the console's tokens. They exist only on the admin socket.
const (
	CreateToken rpc.Route[TokenRequest, string] = "token/create"
	ListTokens  rpc.Route[rpc.None, []Token]    = "token/list"
	RevokeToken rpc.Route[string, rpc.None]     = "token/revoke"
)

// TokenRequest asks for a token.
type TokenRequest struct {
	Name     string        `json:"name"`
	Admin    bool          `json:"admin"`
	Lifetime time.Duration `json:"lifetime_ns"`
}

// Token is what a token stands for.
type Token struct {
	Name    string    `json:"name"`
	Admin   bool      `json:"admin"`
	Created time.Time `json:"created"`
	Expires time.Time `json:"expires"`
}

// Status is a controller at a glance.
type Status struct {
	Version     string    `json:"version"`
	Enforcement string    `json:"enforcement"`
	Started     time.Time `json:"started"`
	Switches    int       `json:"switches"`
	Connected   int       `json:"connected"` // switches
	Links       int       `json:"links"`
	Hosts       int       `json:"hosts"` // that are present
	Users       int       `json:"users"` // that are logged in
	Connections int       `json:"connections"`
	Rules       int       `json:"rules"` // of the policy
}

// PortLoad is a port's traffic per second between the last two samples. Asking
// starts the sampling, so the first answer is empty.
type PortLoad struct {
	End
	RxBits    float64 `json:"rx_bits"`
	TxBits    float64 `json:"tx_bits"`
	RxPackets float64 `json:"rx_packets"`
	TxPackets float64 `json:"tx_packets"`
}

// Login is a user at a host.
type Login struct {
	User
	Host   string `json:"host"`
	Switch string `json:"switch"`
}

// Box is a middlebox: a waypoint of the policy, or an instance in a chain.
type Box struct {
	Name    string `json:"name"`
	Kind    string `json:"kind"` // waypoint or chain
	Type    string `json:"type"`
	At      []End  `json:"at"`
	Healthy bool   `json:"healthy"`
	State   string `json:"state"` // as a Middlebox's
	Fault   string `json:"fault"` // why it is not healthy
}

// ReachQuery asks whether one host may reach another. Each end is a host's name
// or address, or anything that an expect line takes.
type ReachQuery struct {
	From    string `json:"from"`
	To      string `json:"to"`
	Service string `json:"service"` // such as tcp/22; empty for all of IP
}

// Reachable answers a ReachQuery.
type Reachable struct {
	Cases      []ReachCase `json:"cases"`
	Incomplete bool        `json:"incomplete"`
}

// ReachCase is a part of the service with one verdict.
type ReachCase struct {
	policy.Case
	Path    []Step `json:"path"`    // empty if denied, or if there is a Problem
	Problem string `json:"problem"` // why an allowed flow has no path
}

// Step is something that a flow passes.
type Step struct {
	Kind string `json:"kind"` // switch or middlebox
	Name string `json:"name"`
}

// PolicyFiles is the policy in force.
type PolicyFiles struct {
	Revision string       `json:"revision"`
	Files    []PolicyFile `json:"files"` // the main one first
}

// PolicyFile is one file, named from the folder of network.yaml.
type PolicyFile struct {
	Name string `json:"name"`
	Text string `json:"text"`
}

// PolicyEdit replaces some of the policy's files.
type PolicyEdit struct {
	Revision string       `json:"revision"` // as it was read; only saving needs it
	Files    []PolicyFile `json:"files"`
}

// Preview is what an edit would do. CheckPolicy fills in only the Report, and so
// does PreviewPolicy if that has errors.
type Preview struct {
	Report      policy.Report     `json:"report"`
	Difference  policy.Difference `json:"difference"`
	Connections int               `json:"connections"` // that are running
	Revoked     int               `json:"revoked"`     // of those, how many would get another verdict
}
