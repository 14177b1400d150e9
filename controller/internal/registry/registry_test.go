package registry_test

import (
	"fmt"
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
