package api

import "github.com/weirswitch/weir/internal/rpc"

// Calls about replicas and the store.
const (
	ShowReplicas rpc.Route[rpc.None, Replicas]   = "replicas"
	Backup       rpc.Route[rpc.None, rpc.Stream] = "backup"
)

// Replicas is the controllers of a network, as one of them sees them.
type Replicas struct {
	Self       int       `json:"self"`
	Ready      bool      `json:"ready"`
	Why        string    `json:"why"`   // it is not ready
	Store      string    `json:"store"` // embedded or etcd
	StoreAgeMS int64     `json:"store_age_ms"`
	Replicas   []Replica `json:"replicas"`
}

// Replica is a running controller.
type Replica struct {
	Number   int    `json:"number"`
	Acting   bool   `json:"acting"` // not on standby
	Switches int    `json:"switches"`
	Files    string `json:"files"` // a digest of the files that it has in force
}
