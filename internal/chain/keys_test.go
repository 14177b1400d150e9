package chain

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/weirswitch/weir/internal/yamlfile"
)

// verdict is what checking a file says: its error, or else its warnings.
func verdict(t *testing.T, text string) string {
	t.Helper()
	var c Config
	if err := yamlfile.Decode("n.yaml", text, &c); err != nil {
		t.Fatal(err)
	}
	if err := c.Check(); err != nil {
		return "refused " + err.Error()
	}
	if err := errors.Join(c.Warnings()...); err != nil {
		return "warned " + err.Error()
	}
	return ""
}

// expectVerdict takes "", or "refused" or "warned" and a part of the one message.
func expectVerdict(t *testing.T, text, want string) {
	t.Helper()
	got := verdict(t, text)
	kind, part, _ := strings.Cut(want, " ")
	if want == "" && got != "" || want != "" && (!strings.HasPrefix(got, kind+" n.yaml:") || !strings.Contains(got, part) || strings.Contains(got, "\n")) {
		t.Errorf("%s\ngot %q, want %q", text, got, want)
	}
}

func TestEveryKeyOfABoxTakesEffectOrIsReported(t *testing.T) {
	const ends, macs = "address: 10.0.0.9, source: 10.0.0.250", "mac: ['02:00:00:00:00:01', '02:00:00:00:00:02']"
	for keys, want := range map[string]string{
		"health: through, stateful: true":                                        "",
		"health: {check: http, " + ends + ", port: 81, path: /up, interval: 1s}": "",
		"health: {check: tcp, " + ends + ", port: 22, interval: 100ms}":          "",
		"health: {check: through, " + ends + ", interval: 1m}":                   "",
		"health: {check: tcp, " + ends + ", port: 22, path: /up}":                "warned health.path",
		"health: {check: icmp, " + ends + ", port: 22}":                          "warned health.port",
		"health: {check: through, port: 22}":                                     "warned health.port",
		"health: {" + ends + "}":                                                 "warned which the carrier check does not use",
		"health: {check: carrier, interval: 1s}":                                 "warned health.interval",
		"health: {check: through, interval: 10ms}":                               "warned at most",
		"health: {check: through, interval: 250ms}":                              "warned rounded down to 200ms",
		"health: {check: through, interval: 24h}":                                "warned after it dies",
		"health: {check: http, " + ends + ", path: up}":                          "warned will refuse",
		"health: {check: http, " + ends + ", path: '/a b'}":                      "warned will refuse",
		"health: {check: icmp, address: 10.0.0.9, source: 10.0.0.9}":             "warned different unicast",
		"health: {check: icmp, address: 224.0.0.9, source: 10.0.0.9}":            "warned different unicast",
		"health: {check: icmp, address: 10.0.0.9, source: 0.0.0.0}":              "warned different unicast",
		"health: through, " + macs:                                               "warned no probe comes through",
		"standby: true":                                                          "warned all on standby",
		"drain: true":                                                            "warned new flows through that type are dropped",
		"health: icmp":                                                           "refused needs an address",
		"health: {check: icmp, address: 10.0.0.9}":                               "refused needs both",
		"health: {check: icmp, address: 10.0.0.9, source: 'fd00::1'}":            "refused of one IP version",
		"health: {check: tcp, " + ends + "}":                                     "refused needs a port",
		"mac: '02:00:00:00:00:01'":                                               "refused for each leg",
		"mac: ['02:00:00:00:00:01', '0e:57:65:00:00:02']":                        "refused unicast mac of its own",
		"hop: mac":                "refused needs its mac",
		"rewrite-mac: true":       "refused needs its mac",
		"hop: rewriter, " + macs:  "refused needs no rewriter",
		"hop: vlan":               "refused one vlan",
		"hop: port, vlan: [1, 2]": "refused one vlan",
		"vlan: [1, 4095]":         "refused one vlan",
	} {
		expectVerdict(t, fmt.Sprintf("chains: {a: {via: fw}}\nmiddleboxes: {fw: {at: [s1:4, s1:5], %s}}", keys), want)
	}
	for second, want := range map[string]string{
		"at: s1:5, standby: true":              "",
		"at: s1:5, drain: true":                "",
		"at: s1:5, standby: true, drain: true": "warned never takes over",
		"at: s1:4":                             "refused share a port",
		"at: [s1:5, s1:5]":                     "refused both legs on one port",
		"at: [s1:5, s1:6, s1:7]":               "refused one or two ports",
	} {
		expectVerdict(t, fmt.Sprintf("chains: {a: {via: fw}}\nmiddleboxes: {fw: {at: s1:4}, other: {type: fw, %s}}", second), want)
	}
	expectVerdict(t, "chains: {a: {via: fw}}\nmiddleboxes: {fw: {at: s1:4}, other: {type: fw, at: s1:5, stateful: true}}", "refused differs from another")
}

func TestEveryKeyOfAChainTakesEffectOrIsReported(t *testing.T) {
	for keys, want := range map[string]string{
		"src: [10.0.0.1, 'fd00::1'], dst: [10.0.0.2, 'fd00::2'], via: fw": "",
		"src: [10.0.0.1, 'fd00::1'], via: fw":                             "",
		"src: [10.0.0.1, 'fd00::1'], dst: 10.0.0.2, via: fw":              "warned steers nothing for src fd00::1",
		"src: 'fd00::1', dst: [10.0.0.2, 'fd00::2'], via: fw":             "warned steers nothing for dst 10.0.0.2",
		"dst: 239.0.0.0/8, via: fw":                                       "warned multicast",
		"from: s1:5, via: fw":                                             "warned after: fw",
		"src: 10.0.0.1, dst: 'fd00::2', via: fw":                          "refused different IP versions",
		"dst: '::ffff:10.0.0.2', via: fw":                                 "refused write it as IPv4",
		"proto: [tcp, icmp], port: 80, via: fw":                           "refused protocol that has none",
		"proto: 47, src-port: 80, via: fw":                                "refused protocol that has none",
		"from: s1:1, after: fw, via: []":                                  "refused both from and after",
		"from: fw, via: fw":                                               "refused where a port belongs",
	} {
		expectVerdict(t, fmt.Sprintf("chains: {a: {%s}}\nmiddleboxes: {fw: {at: [s1:4, s1:5]}}", keys), want)
	}
}
