// Package directory is SANE's service directory: a tree of dotted names, each with
// an access list and perhaps a service. Edits are transactions on the store, and
// a Directory follows the store, so that all replicas answer alike.
package directory

import (
	"cmp"
	"fmt"
	"iter"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/controller/internal/store"
	"github.com/weirswitch/weir/internal/packet"
)

// Root is the name above all others.
const Root = "."

// Limits, all chosen.
const (
	maxNames   = 10_000
	maxEntries = 256 // of one name
	maxName    = 128 // leaves room for the domain in DNS's 253
	maxWho     = 256
)

// Endpoint is a port of a host.
type Endpoint struct {
	Host  string       `json:"host"`
	Proto packet.Proto `json:"proto"`
	Port  uint16       `json:"port"`
}

var protos = map[packet.Proto]string{packet.ProtoTCP: "tcp", packet.ProtoUDP: "udp", packet.ProtoSCTP: "sctp"}

func (e Endpoint) port() string { return fmt.Sprintf("%s/%d", protos[e.Proto], e.Port) }
func (e Endpoint) key() string  { return fmt.Sprintf("%s/%d/%d", e.Host, uint8(e.Proto), e.Port) }

type node struct {
	Service Endpoint `json:"service,omitzero"`
	Entries []entry  `json:"entries,omitempty"`
}

func (n *node) published() bool { return n.Service != Endpoint{} }

const (
	nodes     store.Table[node]   = "directory"
	endpoints store.Table[string] = "directory-endpoints" // the name of each
)

// lineage yields the root and each name down to this one.
func lineage(name string) iter.Seq[string] {
	return func(yield func(string) bool) {
		if !yield(Root) || name == Root {
			return
		}
		for i := range len(name) {
			if name[i] == '.' && !yield(name[:i]) {
				return
			}
		}
		yield(name)
	}
}

var dotted = regexp.MustCompile(`^([a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?\.)+$`)

func parseName(text string) (string, error) {
	name := strings.ToLower(text)
	if name != Root && (len(name) > maxName || !dotted.MatchString(name+".")) {
		return "", fmt.Errorf("%q is not a name such as lab.ann.music: up to %d letters, digits and inner hyphens, with dots between", text, maxName)
	}
	return name, nil
}

// Directory is the stored directory, indexed. It is not safe for concurrent use.
type Directory struct {
	nodes map[string]*node
	names map[Endpoint]string
}

// Follow returns a Directory that keeps up with the store. Each change is handed
// to locked, which must run it under the lock that guards the Directory.
func Follow(s *store.Store, locked func(change func())) (*Directory, error) {
	d := &Directory{map[string]*node{}, map[Endpoint]string{}}
	return d, nodes.Follow(s, func(name string, n *node) { locked(func() { d.set(name, n) }) })
}

func (d *Directory) set(name string, n *node) {
	if old := d.at(name).Service; d.names[old] == name {
		delete(d.names, old)
	}
	if delete(d.nodes, name); n == nil {
		return
	}
	if d.nodes[name] = n; n.published() {
		d.names[n.Service] = name
	}
}

var vacant node

func (d *Directory) at(name string) *node { return cmp.Or(d.nodes[name], &vacant) }

// Withheld names the service at an endpoint if a host may not acquire it, and is
// empty if it may or nothing is published there.
func (d *Directory) Withheld(r *registry.Registry, host string, users []binding.User, e Endpoint) string {
	if name := d.names[e]; name != "" && NewAsker(r, host, users).rights(name, d.at)&Acquire == 0 {
		return name
	}
	return ""
}

// Resolve finds a service. To an asker without the lookup right it does not exist.
func (d *Directory) Resolve(a *Asker, name string) (Endpoint, bool) {
	if n := d.at(name); n.published() && a.rights(name, d.at)&Lookup != 0 {
		return n.Service, true
	}
	return Endpoint{}, false
}

// List gives the services at and below a name that an asker may look up.
func (d *Directory) List(a *Asker, under string) ([]api.Service, error) {
	under, err := parseName(under)
	if err != nil {
		return nil, err
	}
	list := []api.Service{}
	for _, name := range slices.Sorted(maps.Values(d.names)) {
		if e, ok := d.Resolve(a, name); ok && (under == Root || strings.HasPrefix(name+".", under+".")) {
			list = append(list, api.Service{Name: name, Host: e.Host, Port: e.port()})
		}
	}
	return list, nil
}
