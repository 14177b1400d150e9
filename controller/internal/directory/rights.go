package directory

import (
	"fmt"
	"slices"
	"strings"

	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/registry"
)

// Rights is a set of things that one may do with a name.
type Rights uint8

// The rights of SANE's section 4.4. None implies another. The values are stored.
const (
	Publish Rights = 1 << iota
	Lookup
	Acquire
	Admin
)

var rightNames = []string{"publish", "lookup", "acquire", "admin"}

func parseRights(words []string) (r Rights, _ error) {
	for _, word := range words {
		i := slices.Index(rightNames, strings.ReplaceAll(word, "-", ""))
		if i < 0 {
			return 0, fmt.Errorf("%q is not a right; there are %s", word, strings.Join(rightNames, ", "))
		}
		r |= 1 << i
	}
	return r, nil
}

func (r Rights) words() []string {
	words := []string{}
	for i, name := range rightNames {
		if r&(1<<i) != 0 {
			words = append(words, name)
		}
	}
	return words
}

// entry is what one name says of a user, host or group, or of USER@HOST.
type entry struct {
	Who     string `json:"who"`
	Granted Rights `json:"granted"`
	Denied  Rights `json:"denied"`
}

// Asker is a host with its users. The nil Asker is the operator, who has every right.
type Asker struct {
	host  string
	hosts []string   // the host's name and groups
	users [][]string // the same for each user
}

// NewAsker looks up the groups of a host and its users.
func NewAsker(r *registry.Registry, host string, users []binding.User) *Asker {
	a := &Asker{host: host, hosts: append(r.HostGroups(host), host)}
	if len(users) == 0 {
		users = []binding.User{{Name: registry.Unauthenticated}}
	}
	for _, u := range users {
		names := r.UserGroups(u.Name, u.Groups)
		if !isHost(r, u.Name) && !r.HasGroup(u.Name) { // LDAP may know a user of any name
			names = append(names, u.Name)
		}
		a.users = append(a.users, names)
	}
	return a
}

// ParseAsker reads [USER[+GROUP...]@]HOST. The empty text is the operator.
func ParseAsker(r *registry.Registry, text string) (*Asker, error) {
	if text == "" {
		return nil, nil
	}
	var users []binding.User
	host := text
	if user, rest, ok := cutUser(text); ok {
		words := strings.Split(user, "+")
		if !isUser(r, words[0]) {
			return nil, fmt.Errorf("--as: unknown user %q; add one with: weir passwd", words[0])
		}
		host, users = rest, []binding.User{{Name: words[0], Groups: words[1:]}}
	}
	if !isHost(r, host) {
		return nil, fmt.Errorf("--as: unknown host %q; give USER@HOST or HOST, with a host of network.yaml", host)
	}
	return NewAsker(r, host, users), nil
}

func cutUser(text string) (user, host string, ok bool) {
	at := strings.LastIndex(text, "@")
	return text[:max(at, 0)], text[at+1:], at >= 0
}

func isHost(r *registry.Registry, name string) bool {
	return r.Hosts[name] != nil || name == registry.Outside || name == registry.Unregistered
}

func isUser(r *registry.Registry, name string) bool {
	return name != "" && !isHost(r, name) && (r.HasUser(name) || name == registry.Unauthenticated)
}

func checkWho(r *registry.Registry, who string) error {
	user, host, both := cutUser(who)
	known := isHost(r, host) || r.HasGroup(host)
	if both {
		known = known && (isUser(r, user) || r.HasGroup(user))
	}
	if len(who) > maxWho || !known && (both || !isUser(r, who)) {
		return fmt.Errorf("%q is not a user, host or group of this network, nor USER@HOST of them", who)
	}
	return nil
}

// rights is what the entries of a name and of all above it leave to an asker. A
// denial wins wherever it stands. Each user counts alone, as in the policy.
func (a *Asker) rights(name string, at func(string) *node) (all Rights) {
	if a == nil {
		return Publish | Lookup | Acquire | Admin
	}
	for _, names := range a.users {
		var granted, denied Rights
		for above := range lineage(name) {
			for _, e := range at(above).Entries {
				user, host, both := cutUser(e.Who)
				if here := slices.Contains(a.hosts, host); both && here && slices.Contains(names, user) || !both && (here || slices.Contains(names, e.Who)) {
					granted, denied = granted|e.Granted, denied|e.Denied
				}
			}
		}
		all |= granted &^ denied
	}
	return all
}
