package registry_test

import (
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/weirswitch/weir/controller/internal/registry"
)

const head = "version: 1\npolicy: p\nswitches: s1\naddresses: {subnet: 10.0.0.0/24}\n"

func load(text string) (*registry.Registry, error) {
	return registry.Load("n.yaml", "", func(path string) (string, error) {
		return map[string]string{"n.yaml": text, "users": "ann:$argon2id$x\n"}[path], nil
	})
}

func TestGroupsNestAndKeepUsersApartFromHosts(t *testing.T) {
	r, err := load(head + `
hosts: {desk: {mac: 0200.0000.0001}}
users: {file: users, ldap: {groups: staff}}
groups: {a: [desk, b], b: [a, ann], c: [staff], d: [all]}`)
	if err != nil {
		t.Fatal(err)
	}
	for want, got := range map[string][]string{
		"[a all b d]":     r.HostGroups("desk"),
		"[a all b d] ":    r.UserGroups("ann", []string{"c"}),
		"[all c d staff]": r.UserGroups("desk", []string{"staff"}),
		"[]":              r.HostGroups(registry.Unregistered),
	} {
		if slices.Sort(got); fmt.Sprint(got) != strings.TrimSpace(want) {
			t.Errorf("got %v, want %s", got, want)
		}
	}
}

func TestMistakesAreNamed(t *testing.T) {
	for text, want := range map[string]string{
		"hosts: {a: }": "n.yaml:5:12: a needs its address",
		"hosts: {a: {mac: 02-00-00-00-00-01}, b: {mac: 2:0:0:0:0:1}}": "is also the address of a",
		"hosts: {a: {mac: 020000000001, ip: 10.0.1.1}}":               "10.0.1.1 is not a host's address in 10.0.0.0/24",
		"hosts: {a: {mac: 020000000001, at: s2:1}}":                   `did you mean "s1"?`,
		"hosts: {desk: {mac: 020000000001}}\ngroups: {g: [dsek]}":     `n.yaml:6:14: no host, user or group is called "dsek"; did you mean "desk"?`,
		"services: {x: tcp/70000}":                                    "is not a service",
		"gateway: gw":                                                 "the gateway must be a host",
	} {
		if _, err := load(head + text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %s", text, err, want)
		}
	}
}

func FuzzLoad(f *testing.F) {
	f.Add(head + "hosts: {a: {mac: 020000000001, ip: [10.0.0.1, 'fd00::1'], at: s1:1}}\ngroups: {g: [a]}\nmiddleboxes: {m: {at: s1:2}}\nservices: {s: tcp/1-2}")
	f.Add(head + "users: {file: users}\naccess-points: {lobby: [s1:1]}\nlimits: {block: 3s}\ngroups: {g: [ann]}")
	f.Add(`version: 1
enforcement: none
switches: [s1, s2]
middleboxes:
  fw: {at: [s1:1, s1:2], stateful: true, health: through}
  lb: {at: s2:lb, mac: "02:00:00:00:00:10", rewrites: [dst]}
chains:
  in: {src: 10.0.0.0/8, proto: tcp, port: 80-90, from: s1:3, via: [fw, lb]}
  out: {after: lb, dst: 10.1.0.0/16, via: []}`)
	f.Fuzz(func(t *testing.T, text string) {
		if r, err := load(text); err == nil && r.CheckForPolicy() == nil && !r.Addresses.Subnet.Contains(r.Addresses.Pool.At(7)) {
			t.Error("the pool leaves the subnet")
		}
	})
}

func TestEverySettingTakesEffectOrIsNamed(t *testing.T) {
	const box, refused, warned = "middleboxes: {m: {at: s1:1, ", "refused: ", "warning: "
	for text, want := range map[string]string{
		box + "drain: on, standby: on, hop: port, health: carrier}}": "",
		box + "health: through}}":                                    warned + "n.yaml:5:18: a middlebox's health has no effect",
		box + "stateful: on}}":                                       warned + "stateful has no effect",
		box + "mac: 020000000009}}":                                  warned + "mac has no effect",
		box + "rewrites: [dst]}}":                                    warned + "rewrites has no effect",
		box + "vlan: 10}}":                                           refused + "vlan cannot be used",
		box + "hop: mac}}":                                           refused + "hop: mac or rewriter cannot be used",
		box + "}, n: {at: [s1:2, s1:1]}}":                            refused + "share the port s1:1",
		box + "}}\nhosts: {a: {mac: 020000000001, at: s1:1}}":        refused + "could never be there",
		"chains: {}":                                                 refused + "chains in network.yaml cannot be used",
		"enforcement: none":                                          warned + "n.yaml:2:1: policy has no effect",
		"authority: {replicas: 2}":                                   warned + "the authority key has no effect",
		"capabilities: {strikes: 3}":                                 warned + "the capabilities key has no effect",
		"pause-for-updates: on":                                      warned + "pause-for-updates has no effect",
		"enforcement: authority\nlimits: {flow-idle: 30s}":           warned + "flow-idle has no effect",
		"enforcement: authority\nlimits: {block: 5s}":                "",
		"enforcement: authority\naudit: on":                          refused + "audit cannot be used",
		"access-points: {lobby: ['s1:0']}":                           warned + "n.yaml:5:1: s1:0 matches only an interface",
		"access-points: {lobby: ['s1:03']}":                          warned + "s1:03 matches only an interface",
		"certificate-lifetime: 0s":                                   refused + "n.yaml:5:1: certificate-lifetime is",
		"gateway: a\nhosts: {a: {mac: 020000000001}}":                refused + "n.yaml:5:1: the gateway must be a host with a fixed IPv4 address; give a an ip",
		"portal: {key: k}":                                           warned + "without its cert",
		"store-ca: ca":                                               warned + "without store",
		"stale-after: 1s":                                            refused + "from 2s",
		"journal: {size-mb: 0}":                                      refused + "size-mb",
		"dns: {upstream: ['192.0.2.1', '[fd00::1]:53', 'fd00::1', 'ns.example:5353']}": "",
		"dns: {upstream: 'https://192.0.2.1'}":                                         refused + "an upstream is",
	} {
		got := ""
		r, err := load(head + text)
		if err == nil {
			err = r.CheckForPolicy()
		}
		if err != nil {
			got = refused + err.Error()
		} else if len(r.Warnings) > 0 {
			got = warned + fmt.Sprint(r.Warnings)
		}
		if (got == "") != (want == "") || want != "" && (got[:len(refused)] != want[:len(refused)] || !strings.Contains(got, want[len(refused):])) {
			t.Errorf("%s:\n got %s\nwant %s", text, got, want)
		}
	}
}

// refuses checks that a file is refused with some text or, given none, accepted.
func refuses(t *testing.T, text, want string) {
	t.Helper()
	r, err := load(text)
	if err == nil {
		err = r.CheckForPolicy()
	}
	if (err == nil) != (want == "") || !strings.Contains(fmt.Sprint(err), want) {
		t.Errorf("%.200s: got %v, want %q", strings.TrimPrefix(text, head), err, want)
	}
}

func TestValuesAreAcceptedUpToTheirLimits(t *testing.T) {
	const subnet = "version: 1\npolicy: p\naddresses: {subnet: %s}"
	within := func(keys string) string { return fmt.Sprintf(subnet, "10.0.0.0/24, "+keys) }
	cases := [][4]string{ // the file, the last good value, the first bad one, the complaint
		{"version: %s\npolicy: p\naddresses: {subnet: 10.0.0.0/24}", "1", "2", "newer Weir"},
		{"version: %s\npolicy: p\naddresses: {subnet: 10.0.0.0/24}", "1", "0", "start the file"},
		{subnet, "10.0.0.0/8", "10.0.0.0/7", "IPv4 subnet"},
		{subnet, "10.0.0.0/29", "10.0.0.0/30", "IPv4 subnet"},
		{subnet, "10.0.0.0/24", "'fd00::/24'", "IPv4 subnet"},
		{subnet, "10.0.0.0/24", "~", "IPv4 subnet"},
		{within("subnet6: '%s'"), "fd00::/64", "fd00::/63", "64 bits"},
		{within("subnet6: '%s'"), "fd00::/64", "fe80::/64", "cannot choose"},
		{within("controller: %s"), "10.0.0.254", "10.0.0.255", "must lie between"},
		{within("pool: %s-10.0.0.9"), "10.0.0.1", "10.0.0.0", "must lie between"},
		{within("pool: 10.0.0.9-%s"), "10.0.0.254", "10.0.0.255", "must lie between"},
		{within("pool: 10.0.0.9-%s"), "10.0.0.9", "10.0.0.8", "not a range"},
		{within("pool: %s-10.0.0.9"), "10.0.0.9", "x", "not a range"},
		{within("pool: '10.0.0.9-%s'"), "10.0.0.9", "fd00::1", "not a range"},
		{within("lease: %s"), "10s", "9s", "at least 10s"},
		{within("lease: %s"), "4294967294s", "4294967295s", "at most"},
	}
	for _, c := range [][4]string{
		{"enforcement: %s", "flows", "flow", "enforcement is one of"},
		{"certificate-lifetime: %s", "1s", "999ms", "at least 1s"},
		{"portal: {session: %s}", "1s", "999ms", "at least 1s"},
		{"journal: {retention: %s}", "1s", "999ms", "at least 1s"},
		{"journal: {size-mb: %s}", "1", "0", "at least 1"},
		{"stale-after: %s", "2s", "1999ms", "from 2s"}, {"stale-after: %s", "1h", "61m", "to 1h"},
		{"limits: {block: %s}", "1s", "999ms", "from 1s"}, {"limits: {block: %s}", "18h", "18h1s", "to 18h"},
		{"limits: {flow-idle: %s}", "1s", "999ms", "from 1s"}, {"limits: {flow-idle: %s}", "18h", "18h1s", "to 18h"},
		{"authority: {capacity: %s}", "4", "3", "capacity goes"}, {"authority: {capacity: %s}", "262144", "262145", "capacity goes"},
		{"authority: {replicas: %s}", "1", "0", "replicas from"}, {"authority: {replicas: %s}", "16", "17", "replicas from"},
		{"authority: {switches: %s}", "s1", "s2", "not a listed switch"},
		{"capabilities: {lifetime: %s}", "4s", "3s", "lifetime goes"}, {"capabilities: {rekey: 9d, lifetime: %s}", "24h", "24h1s", "lifetime goes"},
		{"capabilities: {rekey: %s}", "60s", "59s", "rekey must"}, {"capabilities: {strikes: %s}", "1", "0", "strikes must"},
		{"capabilities: {pause: %s}", "1s", "999ms", "at least 1s"}, {"capabilities: {penalty: %s}", "1s", "999ms", "at least 1s"},
		{"capabilities: {integrity: %s}", "s1", "s2", "not a listed switch"},
		{"dns: {domain: %s}", "a.b", "a..b", "not a DNS domain"}, {"dns: {who: %s}", "all", "nobody", "no host, user or group"},
		{"dns: {upstream: 'a:%s'}", "1", "0", "an upstream is"}, {"dns: {upstream: 'a:%s'}", "65535", "65536", "an upstream is"},
		{"dns: {upstream: '%s:53'}", "a", "", "an upstream is"}, {"dns: {upstream: '%s'}", "a", "a b", "an upstream is"},
		{"services: {s: %s}", "tcp/2-2", "tcp/2-1", "not a service"}, {"services: {s: %s}", "tcp/0-1", "tcp/x-1", "not a service"},
		{"services: {s: %s}", "tcp/1-65535", "tcp/1-65536", "not a service"}, {"services: {s: %s}", "udp/1", "upd/1", "not a service"},
		{"services: {s: %s}", "ip/255", "ip/256", "not a service"}, {"services: {s: %s}", "ip/1", "ip/1-2", "not a service"}, {"services: {s: %s}", "ip/0", "ip/x", "not a service"},
		{"services: {s: %s}", "ether/0x600", "ether/0x5ff", "not a service"}, {"services: {s: %s}", "ether/0x800", "ether/0x800-0x801", "not a service"},
		{"hosts: {%s: {mac: 020000000001}}", strings.Repeat("a", 63), strings.Repeat("a", 64), "up to 63"},
		{"hosts: {a: {mac: %s}}", "020000000001", "030000000001", "not an address that a host can have"},
		{"hosts: {a: {mac: 020000000001}, %s: {mac: 020000000002}}", "b", "A", "cannot tell"},
		{"hosts: {a: {mac: 020000000001, ip: 10.0.0.1}, b: {mac: 020000000002, ip: %s}}", "10.0.0.2", "10.0.0.1", "also the address"},
		{"hosts: {a: {mac: 020000000001, ip: %s}}", "10.0.0.253", "10.0.0.254", "the controller's"},
		{"hosts: {a: {mac: 020000000001}}\ngroups: {%s: []}", "b", "a", "of a host and of a group"},
		{"access-points: {p: '%s:1'}", "s1", "s2", "listed switch"},
		{"middleboxes: {m: {at: '%s:1'}}", "s1", "s2", "listed switch"},
		{"middleboxes: {m: {at: [%s]}}", "s1:1", "", "one or two ports"}, {"middleboxes: {m: {at: [s1:1, s1:1%s]}}", "", ", s1:3", "one or two ports"},
	} {
		c[0] = head + c[0]
		cases = append(cases, c)
	}
	for _, limit := range []string{"host-requests", "host-flows", "port-requests", "port-flows", "port-hosts", "broadcasts"} {
		cases = append(cases, [4]string{head + "limits: {" + limit + ": %s}", "1", "0", "at least 1"})
	}
	for _, ip := range []string{"", "10.0.0.0", "10.0.0.255", "::ffff:10.0.0.1", "fe80::1%eth0", "ff02::1", "::"} {
		cases = append(cases, [4]string{head + "hosts: {a: {mac: 020000000001, ip: '%s'}}", "fd00::1", ip, "not a host's address"})
	}
	for _, named := range []string{
		within("lease: 1h") + "\nswitches: ['%s']", head + "hosts: {'%s': {mac: 020000000001}}", head + "groups: {'%s': []}", head + "access-points: {'%s': s1:1}",
		head + "middleboxes: {'%s': {type: t, at: s1:1}}", head + "middleboxes: {m: {type: '%s', at: s1:1}}",
	} {
		for _, own := range []string{"Outside", "unregistered", "unauthenticated", "all", "portal"} {
			cases = append(cases, [4]string{named, "a", own, "Weir's own"})
		}
		cases = append(cases, [4]string{named, "a_b", "a.b", "letters, digits"}, [4]string{named, "a-", "-a", "letters, digits"})
	}
	for _, c := range cases {
		refuses(t, fmt.Sprintf(c[0], c[1]), "")
		refuses(t, fmt.Sprintf(c[0], c[2]), c[3])
	}
}

func TestSwitchesAreListedOnceAndWithinTheLimit(t *testing.T) {
	list := "s1"
	for i := range registry.MaxSwitches - 1 {
		list += fmt.Sprint(",n", i)
	}
	for switches, want := range map[string]string{list: "", list + ",more": "at most 4096", "s1, s1": "listed twice"} {
		refuses(t, strings.Replace(head, "s1", "["+switches+"]", 1), want)
	}
}

func TestChainsAndModesAreChecked(t *testing.T) {
	const boxes = "version: 1\nswitches: s1\nmiddleboxes: {m: {at: s1:1}}\n"
	refuses(t, boxes+"chains: {c: {from: s2:1, via: [m]}}", "listed switch")
	refuses(t, boxes+"chains: {c: {src: 10.0.0.1, via: [absent]}}", "absent")
	refuses(t, "version: 1\nenforcement: flows\naddresses: {subnet: 10.0.0.0/24}", "needs a policy")
	if r, err := load(head); err != nil || r.Enforcement != registry.Flows || r.Audit || r.Guests {
		t.Errorf("by default a policy is enforced, and there are no guests: %v", err)
	}
}

func TestAUsersNameIsNobodyElses(t *testing.T) {
	for accounts, want := range map[string]string{
		"#desk:x\n\nann:$argon2id$x": "<nil>", "ann:secret": "expected USER", "ann:$argon2id$x\nann:$argon2id$y": "taken",
		"desk:$argon2id$x": "taken", "staff:$argon2id$x": "taken", "all:$argon2id$x": "taken", "unauthenticated:$argon2id$x": "taken", "": "does not exist",
	} {
		_, err := registry.Load("n.yaml", "", func(path string) (string, error) {
			if path == "n.yaml" {
				return head + "users: {file: users}\nhosts: {desk: {mac: 020000000001}}\ngroups: {staff: []}", nil
			}
			return accounts, map[string]error{"": fs.ErrNotExist}[accounts]
		})
		if !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%q: got %v, want %s", accounts, err, want)
		}
	}
}

func TestNobodyGainsAGroupByTheChoiceOfAName(t *testing.T) {
	r, err := load(head + "users: {ldap: {groups: staff}}\ngroups: {inner: [], g: [inner, outside, unregistered]}")
	if err != nil {
		t.Fatal(err)
	}
	for _, name := range []string{"inner", registry.Outside, registry.Unregistered} {
		if got := r.UserGroups(name, []string{"g"}); !slices.Equal(got, []string{registry.All}) {
			t.Errorf("a user called %s is in %v", name, got)
		}
	}
	if got := r.UserGroups(registry.Unauthenticated, []string{"staff"}); len(got) != 0 {
		t.Errorf("nobody is in %v", got)
	}
}

func TestARoleBelongsOnlyToThoseListed(t *testing.T) {
	const two = "version: 1\npolicy: p\nswitches: [s1, s2]\naddresses: {subnet: 10.0.0.0/24, subnet6: 'fd00::/64'}\n"
	r, err1 := load(two + "authority: {switches: s1}\ncapabilities: {integrity: s1}\naccess-points: {lobby: s1:1}\nhosts: {a: {mac: 020000000001, ip: 'fd01::1'}}")
	open, err2 := load(two)
	if err := errors.Join(err1, err2); err != nil {
		t.Fatal(err)
	}
	inside := func(ip string) bool {
		a := netip.MustParseAddr(ip)
		return r.Inside(a) && r.InsidePrefixes().Contains(a)
	}
	for claim, holds := range map[string]bool{
		"listed authority": r.MayBeAuthority("s1") && !r.MayBeAuthority("s2"),
		"any authority":    open.MayBeAuthority("s2") && !open.MayBeAuthority("s3"),
		"integrity":        r.ChecksPayloads("s1") && !r.ChecksPayloads("s2"),
		"switch":           r.HasSwitch("s2") && !r.HasSwitch("s3"),
		"user and group":   !r.HasUser("ann") && !r.HasGroup("staff"),
		"access point":     fmt.Sprint(r.PointsAt("s1", 1, "a"), r.PointsAt("s1", 2, "b"), r.PointsAt("s2", 1, "a")) == "[s1 lobby] [s1] [s2]",
		"inside":           inside("10.0.0.1") && inside("fd00::9") && inside("fd01::1") && !r.Inside(netip.MustParseAddr("fd01::2")) && !r.Inside(netip.MustParseAddr("10.0.1.1")),
	} {
		if !holds {
			t.Errorf("%s is misjudged", claim)
		}
	}
}

func TestStorageIsCheckedWhenReadAlone(t *testing.T) {
	path := filepath.Join(t.TempDir(), "n.yaml")
	for text, ok := range map[string]bool{"stale-after: 2s": true, "stale-after: 1s": false, "stroe: x": false} {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := registry.ReadStorage(path); (err == nil) != ok {
			t.Errorf("%s: %v", text, err)
		}
	}
}

func TestAddressesAndHopsThatCouldNotWorkAreRefused(t *testing.T) {
	refuses(t, head+"gateway: a\nhosts: {a: {mac: 020000000001, ip: 'fd00::1'}}", "fixed IPv4 address")
	refuses(t, strings.Replace(head, "/24", "/24, subnet6: '::ffff:10.0.0.1/64'", 1), "cannot choose")
	refuses(t, head+"middleboxes: {m: {at: s1:1, hop: rewriter}}", "cannot be used")
	refuses(t, head+"middleboxes: {m: {at: s1:1, hop: vlan}}", "cannot be used")
}

func TestARedefinedServiceLosesItsBuiltInPorts(t *testing.T) {
	if r, err := load(head + "services: {ssh: tcp/2222}"); err != nil || len(r.Services["ssh"]) != 1 || len(r.Services["http"]) != 1 {
		t.Error("ssh must have one port, as http has", err)
	}
}
