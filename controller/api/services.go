package api

import "github.com/weirswitch/weir/internal/rpc"

// The service directory's routes. The operator's calls leave As empty.
const (
	Publish      rpc.Route[Publication, rpc.None]      = "service/publish"
	Unpublish    rpc.Route[DirectoryName, rpc.None]    = "service/unpublish"
	ListServices rpc.Route[DirectoryName, []Service]   = "service/list"
	ChangeRights rpc.Route[RightsChange, []RightsLine] = "service/acl"
)

// DirectoryName is a dotted name, or "." for the root, and who asks about it.
type DirectoryName struct {
	Name string `json:"name"`
	As   string `json:"as"` // [USER[+GROUP...]@]HOST
}

// Publication gives a name to a port of a host.
type Publication struct {
	DirectoryName
	Host string `json:"host"`
	Port string `json:"port"` // such as tcp/80
}

// Service is a published name.
type Service struct {
	Name string `json:"name"`
	Host string `json:"host"`
	Port string `json:"port"`
}

// RightsChange edits what one name says of Who. Without Who it only reads.
type RightsChange struct {
	DirectoryName
	Who   string   `json:"who"`
	Grant []string `json:"grant"`
	Deny  []string `json:"deny"`
	Clear bool     `json:"clear"` // first forget what the name said of Who
}

// RightsLine is what a name, or one above it, says of someone.
type RightsLine struct {
	Name    string   `json:"name"`
	Who     string   `json:"who"`
	Granted []string `json:"granted"`
	Denied  []string `json:"denied"`
}
