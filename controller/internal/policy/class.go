package policy

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"slices"
	"sync"

	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/registry"
)

// maxCached bounds the bytes of the classes that a policy remembers.
const maxCached = 32 << 20

// Identity is what the controller knows of one end of a flow.
type Identity struct {
	Host   string         // or registry.Outside, registry.Unregistered
	Users  []binding.User // none: unauthenticated
	Points []string       // as Registry.PointsAt gives them
}

// Class is an Identity, made ready for the policy that gave it. Another policy
// denies it everything.
type Class struct {
	policy *Policy
	users  [][2]termSet  // for each user, the terms that accept it as source and as destination
	first  [1][2]termSet // holds users if there is one, which saves a cache miss
}

type classCache struct {
	sync.Mutex
	byAtoms, byBits map[string]*Class
	size            int

	indexOnce sync.Once
	index     [2]askIndex
}

// askIndex finds the terms that may accept a class on one side, so that a new
// class costs in proportion to the rules that name it.
type askIndex struct {
	anyone  termSet   // terms that ask nothing
	negated []int32   // terms that only exclude
	byAtom  [][]int32 // the rest, under each atom of their first literal that is not negated
}

func (p *Policy) indexAsks() {
	for side := range p.classes.index {
		x := askIndex{anyone: newTermSet(len(p.terms)), byAtom: make([][]int32, len(p.atoms))}
		for i := range p.terms {
			asks := p.terms[i].asks[side]
			switch first := slices.IndexFunc(asks, func(l literal) bool { return !l.negated }); {
			case len(asks) == 0:
				x.anyone.add(i, len(p.terms))
			case first < 0:
				x.negated = append(x.negated, int32(i))
			default:
				for _, id := range asks[first].atoms {
					x.byAtom[id] = append(x.byAtom[id], int32(i))
				}
			}
		}
		p.classes.index[side] = x
	}
}

// The things that a rule can ask about a class.
const (
	hosts = iota
	users
	points
	domains
)

// atom is a name that some rule mentions.
type atom struct {
	domain int
	group  bool
	name   string
}

// known lists, in order, the atoms that hold for a name and its groups.
func (p *Policy) known(domain int, names, groups []string) (ids []int32) {
	for i, name := range slices.Concat(names, groups) {
		if id, ok := p.atoms[atom{domain, i >= len(names), name}]; ok {
			ids = append(ids, id)
		}
	}
	slices.Sort(ids)
	return slices.Compact(ids)
}

func (p *Policy) hostAtoms(name string) []int32 {
	return p.known(hosts, []string{name}, p.registry.HostGroups(name))
}

func (p *Policy) userAtoms(u binding.User) []int32 {
	return p.known(users, []string{u.Name}, p.registry.UserGroups(u.Name, u.Groups))
}

// Class does the work that is needed once for each binding. Identities that no
// rule tells apart share a pointer, until the cache fills and starts again;
// earlier classes stay valid.
func (p *Policy) Class(id Identity) *Class {
	if len(id.Users) == 0 {
		id.Users = []binding.User{{Name: registry.Unauthenticated}}
	}
	host, at := p.hostAtoms(id.Host), p.known(points, id.Points, nil)
	views := make([][domains][]int32, len(id.Users))
	for i, u := range id.Users {
		views[i] = [domains][]int32{host, p.userAtoms(u), at}
	}
	atoms := fmt.Sprint(views)
	c := &p.classes
	c.Lock()
	class := c.byAtoms[atoms]
	c.Unlock()
	if class != nil {
		return class
	}

	class = &Class{policy: p}
	class.users = class.first[:0]
	for _, view := range views {
		class.users = append(class.users, p.accepting(view))
	}
	// A fixed order, so that ties between users do not depend on who came first.
	order := func(a, b [2]termSet) int {
		return cmp.Or(slices.Compare(a[src], b[src]), slices.Compare(a[dst], b[dst]))
	}
	slices.SortFunc(class.users, order)
	class.users = slices.CompactFunc(class.users, func(a, b [2]termSet) bool { return order(a, b) == 0 })
	var rows []byte
	for _, u := range class.users {
		for _, word := range slices.Concat(u[src], u[dst]) {
			rows = binary.LittleEndian.AppendUint64(rows, word)
		}
	}
	sum := sha256.Sum256(rows)

	c.Lock()
	defer c.Unlock()
	if c.byAtoms == nil || c.size > maxCached {
		c.byAtoms, c.byBits, c.size = map[string]*Class{}, map[string]*Class{}, 0
	}
	const overhead = 128 // of a map's entry, roughly
	if same := c.byBits[string(sum[:])]; same != nil {
		class = same
	} else {
		c.byBits[string(sum[:])], c.size = class, c.size+len(rows)+overhead
	}
	c.byAtoms[atoms], c.size = class, c.size+len(atoms)+overhead
	return class
}

func (p *Policy) accepting(view [domains][]int32) (rows [2]termSet) {
	p.classes.indexOnce.Do(p.indexAsks)
	held, ids := newBitset(len(p.atoms)), slices.Concat(view[:]...)
	for _, id := range ids {
		held.set(int(id))
	}
	for side, x := range p.classes.index {
		rows[side] = slices.Clone(x.anyone)
		try := func(terms []int32) {
			for _, i := range terms {
				if allHold(p.terms[i].asks[side], held) {
					rows[side].add(int(i), len(p.terms))
				}
			}
		}
		try(x.negated)
		for _, id := range ids {
			try(x.byAtom[id])
		}
	}
	return rows
}

func allHold(literals []literal, held bitset) bool {
	for _, l := range literals {
		if slices.ContainsFunc(l.atoms, func(id int32) bool { return held.has(int(id)) }) == l.negated {
			return false
		}
	}
	return true
}
