package users

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/internal/ldaptest"
	"github.com/weirswitch/weir/internal/textfile"
)

func load(t *testing.T, r *registry.Registry) *Directory {
	t.Helper()
	d, err := New(r, textfile.Read)
	if err != nil {
		t.Fatal(err)
	}
	return d
}

func expect(t *testing.T, d *Directory, name, password, want string) {
	t.Helper()
	user, err := d.Authenticate(t.Context(), name, password)
	got := fmt.Sprint(user.Name, user.Groups)
	if errors.Is(err, ErrRefused) {
		got = "refused"
	} else if err != nil {
		got = err.Error()
	}
	if !strings.Contains(got, want) {
		t.Errorf("%q with %q: %s, want %s", name, password, got, want)
	}
}

func TestPasswordFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "users")
	if err := errors.Join(os.WriteFile(path, []byte("# staff"), 0o644), SetPassword(path, "ann", "old"), SetPassword(path, "bo", "b"), SetPassword(path, "ann", "new"), Delete(path, "bo")); err != nil {
		t.Fatal(err)
	}
	if Delete(path, "bo") == nil || SetPassword(path, "a:b", "x") == nil || SetPassword(path, "bo", "") == nil || SetPassword(path, registry.Unauthenticated, "x") == nil {
		t.Error("a bad edit was accepted")
	}
	text, _ := textfile.Read(path)
	hashed, ok := strings.CutPrefix(strings.TrimSpace(text), "# staff\nann:")
	if info, _ := os.Stat(path); !ok || info.Mode() != 0o600 {
		t.Fatalf("mode %v, text %q", info.Mode(), text)
	}
	d := load(t, &registry.Registry{Accounts: map[string]string{"ann": hashed}})
	expect(t, d, "ann", "new", "ann[]")
	expect(t, d, "ann", "old", "refused")
	expect(t, d, "bo", "new", "refused") // the decoy's password
	for _, cost := range []string{"m=99999999,t=2,p=1", "m=64,t=0,p=1", "m=64,t=1,p=0", "m=64,t=1,p=257", "x"} {
		if _, err := parseHash(strings.Replace(hashed, "m=19456,t=2,p=1", cost, 1)); err == nil {
			t.Errorf("accepted %s", cost)
		}
	}
}

func TestLDAP(t *testing.T) {
	s := ldaptest.Start(t, ldaptest.Config{Users: []ldaptest.User{
		{Name: "Ann", Password: "a", Groups: []string{"staff", "admins"}}, {Name: "b(o)", Password: "b"},
		{Name: "local", Password: "l"}, {Name: "unauthenticated", Password: "u"},
	}})
	open := func(url, ca, groups string, accounts map[string]string) *Directory {
		r := &registry.Registry{Accounts: accounts}
		r.Users.LDAP = &registry.LDAP{URL: url, CA: ca, BindDN: ldaptest.BindDN, PasswordFile: s.PasswordFile, Base: ldaptest.Base, GroupBase: groups}
		return load(t, r)
	}
	for _, d := range []*Directory{open(s.URL, "", "", nil), open(s.URL, s.CA, ldaptest.GroupBase, nil), open(s.TLSURL, s.CA, ldaptest.GroupBase, nil)} {
		expect(t, d, "aNN", "a", "Ann[admins staff]")
		expect(t, d, "b(o)", "b", "b(o)[]")
		for _, try := range [][2]string{{"ann", "b"}, {"ann", ""}, {"A*", "a"}, {"*", "a"}, {" ann", "a"}, {"nobody", "a"}, {"unauthenticated", "u"}} {
			expect(t, d, try[0], try[1], "refused")
		}
	}
	expect(t, open(s.TLSURL, "", "", nil), "ann", "a", s.TLSURL) // an unknown certificate
	expect(t, open(s.URL, "", ldaptest.Base, nil), "ann", "a", "Ann[]")
	hashed, _ := Hash("mine")
	expect(t, open(s.URL, "", "", map[string]string{"local": hashed}), "LOCAL", "l", "refused")
	if !open("ldap://directory.invalid", "", "", nil).ldap.startTLS {
		t.Error("passwords would cross the network in the clear")
	}
}
