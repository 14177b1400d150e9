package testbed

import (
	"errors"
	"io"
	"net"
	"strings"
	"testing"
)

const twoHosts = "version: 1\nhosts: {a: {}, b: {}}\nbridges: {br: {}}\nlinks: [a br, b br]\n"

func TestMistakesNameThePlaceAndCause(t *testing.T) {
	for text, want := range map[string]string{
		"hosts: {}":                   `f: this weir reads lab files that say "version: 1"`,
		"version: 1\nhosts: {a: {}}":  "f:2:12: host a has no cable",
		"version: 1\nhosts: {../x: }": `"../x" cannot name a node`,
		"version: 1\nhosts: {a: {routes: 10.0.0.0/8 via fd00::1}}": "is not a route",
		"version: 1\nhosts: {a: {services: ftp 21}}":               "is not a service",
		"version: 1\nhosts: {web: {}}\nlinks: [web wbe]":           `f:3:9: the lab has no node "wbe"; did you mean "web"?`,
		"version: 1\nhosts: {a: {}}\nlinks: [a a]":                 "a link joins two different nodes",
		twoHosts + "switches: {a: {}}":                             `two nodes are called "a"`,
		twoHosts + "expect: [a reaches b]":                         `f:5:10: "" is not a probe`,
		twoHosts + "expect: [a reaches b tcp 70000]":               "port 70000 is not from 1 to 65535",
		twoHosts + "expect: [a reaches b udp 7 size 1MB]":          "udp carries at most",
		twoHosts + "expect: [a reaches br ping]":                   "br is not a host",
		twoHosts + "expect: [kill a]":                              "move this one to steps",
		twoHosts + "steps: [link a b down]":                        "no link joins a and b",
		twoHosts + "steps: [a pings b]":                            `cannot read "a pings b"`,
		twoHosts + "expect: [topology matches]":                    "only a lab with a controller",
		twoHosts + "steps: [reload a]":                             "nothing to reload",
		twoHosts + "controller: {uplinks: [a]}":                    `uplink "a" is not a switch`,
		twoHosts + "controller: {}":                                "the controller needs 1 to",
		"version: 1\nhosts: {a: {dhcp: maybe}}":                    "dhcp is true, false or optional",
		twoHosts + "steps: [~]":                                    "an empty line",
	} {
		if _, err := Parse("f", text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", text, err, want)
		}
	}
}

func TestOnlyLinksThatAreCutGetAWire(t *testing.T) {
	f, err := Parse("f", twoHosts+"steps: [link br b cut]")
	if err != nil {
		t.Fatal(err)
	}
	if f.Links[0].Cuttable || !f.Links[1].Cuttable {
		t.Errorf("links: %+v", f.Links)
	}
}

func TestProbeSyntax(t *testing.T) {
	for text, want := range map[string]probe{
		"ping":                 {service{"ping", 0}, false, 0},
		"ping6 size 3kB":       {service{"ping", 0}, true, 3000},
		"udp 53":               {service{"udp", 53}, false, 0},
		"tcp6 5001 size 100MB": {service{"tcp", 5001}, true, 100e6},
	} {
		if got, err := parseProbe(text); err != nil || *got != want {
			t.Errorf("%q: got %+v, %v", text, got, err)
		}
	}
}

func TestTransferNoticesOneWrongBit(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	const size = 1000
	go func() {
		if conn, err := listener.Accept(); err == nil {
			defer conn.Close()
			data, _ := io.ReadAll(io.LimitReader(conn, size))
			data[size/2] ^= 1
			_, _ = conn.Write(data)
		}
	}()
	conn, err := net.Dial("tcp", listener.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	if err := transfer(conn.(*net.TCPConn), size); !errors.Is(err, errCorrupt) {
		t.Errorf("got %v", err)
	}
}
