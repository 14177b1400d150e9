package users

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/go-ldap/ldap/v3"

	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/internal/ldaptest"
	"github.com/weirswitch/weir/internal/statedir"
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

func hashText(cost string, salt, key []byte) string {
	return "$argon2id$v=19$" + cost + "$" + base64.RawStdEncoding.EncodeToString(salt) + "$" + base64.RawStdEncoding.EncodeToString(key)
}

// cheap hashes any password, even one that Hash refuses, at the least cost.
func cheap(password string) string {
	h := hash{memory: 8, passes: 1, lanes: 1, salt: make([]byte, 8), key: make([]byte, 16)}
	return hashText("m=8,t=1,p=1", h.salt, h.derive(password))
}

func TestAHashIsReadOnlyWithinBounds(t *testing.T) {
	sized := func(salt, key int) string { return hashText("m=8,t=1,p=1", make([]byte, salt), make([]byte, key)) }
	costing := func(cost string) string { return hashText(cost, make([]byte, 9), make([]byte, 18)) }
	for text, ok := range map[string]bool{
		sized(8, 16): true, sized(64, 64): true, sized(7, 16): false, sized(65, 16): false, sized(8, 15): false, sized(8, 65): false,
		costing("m=262144,t=10,p=16"): true, costing("m=262145,t=1,p=1"): false, costing("m=256,t=11,p=1"): false,
		costing("m=256,t=1,p=17"): false, costing("m=15,t=1,p=2"): false,
		sized(9, 18) + "!": false, sized(9, 18) + "$": false, strings.Replace(sized(9, 18), "A$", "A!$", 1): false,
		strings.TrimPrefix(sized(9, 18), "$argon2id$v=19$"): false,
	} {
		if _, err := New(&registry.Registry{Accounts: map[string]string{"ann": text}}, nil); (err == nil) != ok {
			t.Errorf("%s: %v", text, err)
		}
	}
}

func TestHashesAreSaltedAndPasswordsBounded(t *testing.T) {
	longest := strings.Repeat("x", MaxPassword)
	a, err1 := Hash(longest)
	b, err2 := Hash(longest)
	if _, tooLong := Hash(longest + "x"); err1 != nil || err2 != nil || a == b || tooLong == nil {
		t.Error(a, b, err1, err2, tooLong)
	}
}

func TestOddNamesAndPasswordsAreRefusedEvenIfRight(t *testing.T) {
	name, password := strings.Repeat("n", maxName), strings.Repeat("p", MaxPassword)
	expect(t, load(t, &registry.Registry{Accounts: map[string]string{name: cheap(password)}}), name, password, name)
	for _, c := range [][2]string{{"", "p"}, {name + "n", "p"}, {"a\xff", "p"}, {"a\n", "p"}, {"Unauthenticated", "p"}, {"ann", ""}, {"ann", password + "p"}} {
		expect(t, load(t, &registry.Registry{Accounts: map[string]string{c[0]: cheap(c[1])}}), c[0], c[1], "refused")
	}
}

func TestALoginWaitsItsTurnToHashButNotForever(t *testing.T) {
	d := load(t, &registry.Registry{Accounts: map[string]string{"ann": cheap("a"), "bo": strings.Replace(cheap("b"), "t=1", "t=2", 1), "cy": cheap("c")}})
	if d.decoy.passes != 2 {
		t.Error("an unknown name costs less than a known one")
	}
	defer func(old chan struct{}) { hashing = old }(hashing)
	places := cap(hashing)
	synctest.Test(t, func(t *testing.T) {
		hashing = make(chan struct{}, places)
		hashing <- struct{}{}
		expect(t, d, "ann", "a", "ann[]")
		hashing <- struct{}{}
		for _, name := range []string{"ann", "nobody"} {
			start := time.Now()
			if expect(t, d, name, "a", "waiting for other logins"); time.Since(start) != 10*time.Second {
				t.Errorf("waited %v", time.Since(start))
			}
		}
	})
}

func TestAnEditTouchesEveryLineOfItsUserAndNoOther(t *testing.T) {
	path := filepath.Join(t.TempDir(), "users")
	if err := errors.Join(os.WriteFile(path, []byte("ann:1\nanna:2\n ann:3\n"), 0o600), replace(path, "ann", "ann:4\n")); err != nil {
		t.Fatal(err)
	}
	if text, _ := textfile.Read(path); text != "ann:4\nanna:2\n" {
		t.Errorf("the file has %q", text)
	}
	for _, name := range []string{"", "-a", "a\nb", strings.Repeat("a", 64), "ALL", registry.Outside, registry.Unregistered} {
		if SetPassword(path, name, "x") == nil {
			t.Errorf("%q became a user", name)
		}
	}
	if err := os.WriteFile(path, []byte("caf\xe9:1\n"), 0o600); err != nil || replace(path, "ann", "ann:4\n") == nil {
		t.Error("an unreadable file was replaced", err)
	}
}

func TestAnEditWaitsForTheLock(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		held, err := statedir.Lock(dir)
		if err != nil {
			t.Fatal(err)
		}
		defer held.Close()
		if err := replace(filepath.Join(dir, "users"), "ann", "ann:1\n"); !strings.Contains(fmt.Sprint(err), "has locked") {
			t.Error(err)
		}
	})
}

func TestLDAPSettingsAreChecked(t *testing.T) {
	open := func(l registry.LDAP) (*Directory, error) {
		r := new(registry.Registry)
		l.URL, l.Base, r.Users.LDAP = cmp.Or(l.URL, "ldap://127.0.0.1"), strings.TrimSpace(cmp.Or(l.Base, "dc=a")), &l
		return New(r, func(path string) (string, error) { return "text", map[string]error{"missing": fs.ErrNotExist}[path] })
	}
	for _, l := range []registry.LDAP{
		{URL: "http://a"}, {URL: "ldap://"}, {URL: "ldap://u@a"}, {URL: ":"}, {Attribute: "uid)(a"}, {Base: " "}, {Base: "a"}, {GroupBase: "a"},
		{CA: "ca"}, {CA: "missing"}, {BindDN: "cn=a"}, {PasswordFile: "p"}, {BindDN: "cn=a", PasswordFile: "missing"},
	} {
		if _, err := open(l); err == nil {
			t.Errorf("%+v was accepted", l)
		}
	}
	for address, secured := range map[string]bool{"ldap://127.0.0.1": false, "ldap://localhost": false, "ldap://192.0.2.1": true, "ldaps://127.0.0.1": true} {
		d, err := open(registry.LDAP{URL: address}) // which does not connect
		if err != nil {
			t.Fatal(err)
		}
		if s := d.ldap; (s.startTLS || s.tlsFirst) != secured || s.tls.InsecureSkipVerify || s.tls.MinVersion < tls.VersionTLS12 {
			t.Errorf("%s: %+v", address, s)
		}
	}
}

func TestLDAPIsTrustedNoFurtherThanItShouldBe(t *testing.T) {
	s := ldaptest.Start(t, ldaptest.Config{Users: []ldaptest.User{{Name: "Ann", Password: "a"}}})
	open := func(accounts map[string]string) *Directory {
		r := &registry.Registry{Accounts: accounts}
		r.Users.LDAP = &registry.LDAP{URL: s.URL, CA: s.CA, BindDN: ldaptest.BindDN, PasswordFile: s.PasswordFile, Base: ldaptest.Base}
		return load(t, r)
	}
	expect(t, open(map[string]string{"ann": cheap("mine")}), "ann", "a", "refused") // the name is the file's
	d := open(nil)
	d.ldap.password = "wrong"
	expect(t, d, "ann", "a", "binding as")
	d.ldap.tls.RootCAs = x509.NewCertPool()
	expect(t, d, "ann", "a", "StartTLS")
}

func TestAUserWhoseGroupsCannotAllBeKnownIsNotLoggedIn(t *testing.T) {
	s := &ldapServer{groupBase: new(ldap.DN)}
	var many []string
	for i := range maxGroups + 1 {
		many = append(many, fmt.Sprint("cn=g", i))
	}
	for i, list := range [][]string{many[1:], many, {"not a name"}} {
		if _, err := s.groups(nil, ldap.NewEntry("uid=ann", map[string][]string{"memberOf": list}), "ann"); (err == nil) != (i == 0) {
			t.Errorf("%d groups: %v", len(list), err)
		}
	}
}

func TestASilentDirectoryCannotHoldALogin(t *testing.T) {
	silent, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer silent.Close()
	r := new(registry.Registry)
	r.Users.LDAP = &registry.LDAP{URL: "ldap://" + silent.Addr().String(), Base: "dc=a"}
	ctx, giveUp := context.WithCancel(t.Context())
	go func() {
		if c, err := silent.Accept(); err == nil {
			defer c.Close()
			_, _ = c.Read(make([]byte, 1))
			giveUp()
			_, _ = io.Copy(io.Discard, c)
		}
	}()
	start := time.Now()
	if _, err := load(t, r).Authenticate(ctx, "ann", "a"); !errors.Is(err, context.Canceled) || time.Since(start) > timeout/2 {
		t.Errorf("%v after %v", err, time.Since(start))
	}
}

func TestLDAPNeedsOneEntryAndAllOfItsGroups(t *testing.T) {
	s := ldaptest.Start(t, ldaptest.Config{Users: []ldaptest.User{{Name: "ann", Password: "a"}, {Name: "bo", Password: "a"}}})
	open := func(attribute, base, groups string) *Directory {
		r := new(registry.Registry)
		r.Users.LDAP = &registry.LDAP{URL: s.URL, BindDN: ldaptest.BindDN, PasswordFile: s.PasswordFile, Attribute: attribute, Base: base, GroupBase: groups}
		return load(t, r)
	}
	expect(t, open("objectClass", ldaptest.Base, ""), "inetOrgPerson", "a", "refused") // which both are
	expect(t, open("", "ou=absent,"+ldaptest.Base, ""), "ann", "a", "searching")
	expect(t, open("", ldaptest.Base, "ou=absent,"+ldaptest.Base), "ann", "a", "reading groups")
}

func TestANewHashIsCostlyToGuess(t *testing.T) {
	text, err1 := Hash("a")
	h, err2 := parseHash(text)
	if err1 != nil || err2 != nil || h.memory < 19<<10 || h.passes < 2 || len(h.salt) < 16 || len(h.key) < 32 {
		t.Error(text, err1, err2)
	}
}
