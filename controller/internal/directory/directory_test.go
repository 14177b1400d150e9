package directory

import (
	"cmp"
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/controller/internal/store"
	"github.com/weirswitch/weir/internal/packet"
)

const network = `
version: 1
policy: p
switches: s1
addresses: {subnet: 10.0.0.0/24}
users: {file: users, ldap: {groups: band}}
hosts: {tet: {mac: 0200.0000.0001}, tav: {mac: 0200.0000.0002}, box: {mac: 0200.0000.0003}}
groups: {friends: [tal, greg], laptops: [tet, tav]}`

type rig struct {
	*Directory
	t        *testing.T
	store    *store.Store
	registry *registry.Registry
}

// newRig is the example of the paper's section 4.4.
func newRig(t *testing.T) rig {
	r, err1 := registry.Load("n.yaml", "", func(path string) (string, error) {
		return map[string]string{"n.yaml": network, "users": "tal:$argon2id$x\ngreg:$argon2id$x\nmartin:$argon2id$x\n"}[path], nil
	})
	s, err2 := store.OpenFile(filepath.Join(t.TempDir(), "store.db"))
	if err := cmp.Or(err1, err2); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { s.Close() })
	g := rig{t: t, store: s, registry: r}
	g.follow()
	g.do("", "acl hpn.martin martin grant publish admin", "")
	g.do("martin@box", "acl hpn.martin.friends friends grant lookup acquire", "")
	g.do("martin@box", "publish hpn.martin.friends.stream box tcp/80", "")
	return g
}

func (g *rig) follow() {
	var err error
	if g.Directory, err = Follow(g.store, func(change func()) { change() }); err != nil {
		g.t.Fatal(err)
	}
}

// do runs a command, which must fail with some text or, given none, succeed.
func (g rig) do(as, command, refusal string) {
	g.t.Helper()
	w := strings.Fields(command)
	err := Change(g.store, g.registry, api.DirectoryName{Name: w[1], As: as}, func(e *Edit) error {
		switch w[0] {
		case "publish":
			return e.Publish(w[2], w[3])
		case "unpublish":
			return e.Unpublish()
		}
		rights := map[string][]string{w[3]: w[4:]}
		_, err := e.Rights(api.RightsChange{Who: w[2], Grant: rights["grant"], Deny: rights["deny"], Clear: w[3] == "clear"})
		return err
	})
	if (err == nil) != (refusal == "") || !strings.Contains(fmt.Sprint(err), refusal) {
		g.t.Errorf("%s: %s: got %v, want %q", as, command, err, refusal)
	}
}

func (g rig) acquires(want bool, host string, names ...string) {
	g.t.Helper()
	var users []binding.User
	for _, name := range names {
		words := strings.Split(name, "+")
		users = append(users, binding.User{Name: words[0], Groups: words[1:]})
	}
	if got := g.Withheld(g.registry, host, users, Endpoint{"box", packet.ProtoTCP, 80}) == ""; got != want {
		g.t.Errorf("%v at %s acquires: %v", names, host, got)
	}
}

func TestRightsAreInheritedAndDenialsWin(t *testing.T) {
	g := newRig(t)
	g.acquires(true, "tet", "tal")
	g.acquires(false, "tet")
	g.acquires(false, "tet", "martin")
	g.acquires(false, "tet", "friends") // a user of LDAP, named after the group
	g.do("", "acl hpn tal@tet deny acquire", "")
	g.do("martin@box", "acl hpn.martin.friends.stream tal grant acquire", "")
	g.follow() // as another replica would
	g.acquires(false, "tet", "tal")
	g.acquires(true, "tav", "tal")
	g.acquires(true, "tet", "greg")
	g.acquires(true, "tet", "tal", "greg")
	g.do("", "acl hpn tal@tet clear", "")
	g.acquires(true, "tet", "tal")

	g.do("", "acl . band@laptops grant acquire", "")
	g.acquires(true, "tav", "eve+band")
	g.acquires(false, "box", "eve+band")
	g.do("", "acl hpn.mar all grant acquire", "")
	g.do("", "acl hpn tav grant acquire", "")
	g.acquires(true, "tav")
	g.acquires(false, "tet", "tav")
	g.acquires(false, registry.Outside)
	g.do("martin@box", "publish hpn.martin.friends.stream box tcp/81", "")
	g.acquires(true, registry.Outside)
}

func TestOnlyLookupShowsAService(t *testing.T) {
	g := newRig(t)
	for q, want := range map[[2]string]int{{"", "."}: 1, {"tal@tet", "HPN.martin"}: 1, {"tal@tet", "hpn.mar"}: 0, {"martin@box", "."}: 0, {"tet", "."}: 0} {
		a, err1 := ParseAsker(g.registry, q[0])
		list, err2 := g.List(a, q[1])
		if err1 != nil || err2 != nil || len(list) != want || want == 1 && list[0].Port != "tcp/80" {
			t.Errorf("%q: %v %v %v", q, list, err1, err2)
		}
	}
}

func TestEditsAreRefusedWithTheCause(t *testing.T) {
	g := newRig(t)
	g.do("", "acl hpn greg grant publish", "")
	for _, c := range [][3]string{
		{"tal@tet", "publish hpn.martin.x tet tcp/1", "lacks the publish right"},
		{"martin@box", "publish hpn.x box tcp/1", "lacks the publish right"},
		{"martin@box", "publish hpn.martin.x tet tcp/1", "only ports of box"},
		{"martin@box", "publish hpn.martin.x box tcp/80", "has a name already"},
		{"greg@tet", "publish hpn.martin.friends.stream tet tcp/1", "another host's"},
		{"greg@tet", "unpublish hpn.martin.friends.stream", "another host's"},
		{"greg@tet", "acl hpn greg grant admin", "lacks the admin right"},
		{"tal", "unpublish x", "unknown host"},
		{"@tet", "unpublish x", "unknown user"},
		{"", "unpublish x", "nothing is published"},
		{"", "publish a..b box tcp/1", "not a name"},
		{"", "publish a box tcp/1-2", "not one port"},
		{"", "publish a box icmp/8", "not one port"},
		{"", "publish a nobody tcp/1", "unknown host"},
		{"", "publish tet box tcp/1", "something else in DNS"},
		{"", "publish a.who box tcp/1", "something else in DNS"},
		{"", "acl a tal grant read", "not a right"},
		{"", "acl a tal@nowhere deny acquire", "not a user"},
		{"", "acl a tet@tav deny acquire", "not a user"},
		{"martin@tav", "unpublish hpn.martin.friends.stream", ""},
		{"", "publish again box tcp/80", ""},
	} {
		g.do(c[0], c[1], c[2])
	}
}

func TestEachRightIsItsOwn(t *testing.T) {
	g := newRig(t)
	g.do("", "acl hpn tet grant lookup", "")
	g.do("", "acl hpn tav grant acquire", "")
	g.acquires(false, "tet")
	for host, sees := range map[string]bool{"tet": true, "tav": false} {
		if _, ok := g.Resolve(NewAsker(g.registry, host, nil), "hpn.martin.friends.stream"); ok != sees {
			t.Errorf("%s sees the service: %v", host, ok)
		}
	}
	g.do("tal@box", "unpublish hpn.martin.friends.stream", "lacks the publish right")
	g.do("", "acl hpn tav grant lookup", "")
	g.acquires(true, "tav")
	g.do("", "acl hpn tav deny acquire", "")
	g.do("", "acl hpn tav grant publish", "")
	g.acquires(false, "tav", "tal")
	g.do("", "acl hpn.martin.friends friends clear", "")
	g.acquires(false, "tet", "tal")
	g.do("", "acl hpn unauthenticated grant acquire", "")
	g.acquires(true, "tet")
	g.acquires(false, "tet", "tal")
}

func TestAnUnpublishedServiceIsGone(t *testing.T) {
	g := newRig(t)
	g.do("", "unpublish hpn.martin.friends.stream", "")
	for _, name := range []string{"hpn.martin.friends.stream", "hpn.martin"} {
		if _, ok := g.Resolve(nil, name); ok || len(g.names) != 0 || len(g.nodes) != 2 {
			t.Errorf("%s resolves, or %v and %v are left", name, g.names, g.nodes)
		}
	}
}

func TestNamesAndSubjectsAreChecked(t *testing.T) {
	g := newRig(t)
	longest := strings.Repeat("a.", maxName/2-1) + "aa"
	for command, refusal := range map[string]string{
		"publish " + longest + " box tcp/1": "", "publish " + longest + "a box tcp/2": "not a name", "publish a box tcp/0": "not one port", "publish a box tcp/x": "not one port",
		"publish . box tcp/3": "something else", "publish portal box tcp/3": "something else", "publish who box tcp/3": "something else",
		"acl a " + strings.Repeat("u", maxWho) + " grant lookup": "", "acl a " + strings.Repeat("u", maxWho+1) + " grant lookup": "not a user", "acl a tal deny read": "not a right",
	} {
		g.do("", command, refusal)
	}
	if Change(g.store, g.registry, api.DirectoryName{Name: "a"}, func(e *Edit) error {
		return e.amend(api.RightsChange{Who: "tal", Grant: []string{"admin"}, Deny: []string{"admin"}})
	}) == nil {
		t.Error("a right was both granted and denied")
	}
	if _, err := g.List(nil, "a..b"); err == nil {
		t.Error("a bad name was listed")
	}
	g.registry.Users.LDAP = nil
	g.do("", "acl a nobody grant lookup", "not a user")
	g.do("nobody@tet", "unpublish a", "unknown user")
}

func TestTheDirectoryIsBounded(t *testing.T) {
	g := newRig(t)
	if err := g.store.Update(func(tx *store.Tx) error {
		nodes.Put(tx, "long", &node{Entries: make([]entry, maxEntries-1)})
		for i := range maxNames - 1 - len(nodes.Names(tx)) {
			nodes.Put(tx, fmt.Sprintf("z%05d", i), new(node))
		}
		return nil
	}); err != nil {
		t.Fatal(err)
	}
	g.do("", "acl last tal grant lookup", "")
	g.do("", "acl more tal grant lookup", "is full")
	g.do("", "acl long tal grant lookup", "")
	g.do("", "acl long greg grant lookup", "the most there can be")
	g.do("", "acl last tal clear", "")
	g.do("", "acl more tal grant lookup", "")
}

func TestAnEntryCoversOnlyWhatItNames(t *testing.T) {
	g := newRig(t)
	g.do("", "acl hpn.mar all grant acquire", "")
	g.do("", "acl hpn martin@tav grant acquire", "")
	g.acquires(false, "tet", "martin")
	g.acquires(false, "tav")
	g.acquires(false, "tet", "martin@tav") // a user of LDAP, named after the entry
	g.do("", "acl hpn friends@outside deny acquire", "")
	g.acquires(false, registry.Outside, "tal")
	g.do("", "acl hpn greg grant publish", "")
	g.do("greg@box", "unpublish hpn.martin.friends.stream", "")
}
