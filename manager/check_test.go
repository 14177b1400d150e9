package manager

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/yamlfile"
	"github.com/weirswitch/weir/manager/internal/agent"
	"github.com/weirswitch/weir/manager/internal/member"
	"github.com/weirswitch/weir/manager/ports"
	"github.com/weirswitch/weir/switchcore/fabric"
)

func checkFile(file string) error {
	var c Config
	return cmp.Or(yamlfile.Decode("switch.yaml", file, &c), c.Check())
}

// listOf writes a list of the numbers from 1 to n, each in a format.
func listOf(n int, format string) string {
	var items []string
	for i := range n {
		items = append(items, fmt.Sprintf(format, i+1))
	}
	return "[" + strings.Join(items, ", ") + "]"
}

func TestListsAreTakenUpToTheirLimits(t *testing.T) {
	for _, c := range []struct {
		start, item string
		limit       int
	}{
		{"ports: ", "p%d", datapath.MaxPorts},
		{"join: f\nuplink: ", "127.0.0.1:%d", member.MaxUplinks},
		{"forwarding: openflow\ncontroller: ", "tcp:127.0.0.1:%d", agent.MaxControllers},
		{"forwarding: openflow\nlisten: ", "ptcp:%d", agent.MaxControllers},
		{"forwarding: fabric\nports: ", "{name: p%d, group: %[1]d}", fabric.MaxGroups},
	} {
		if err := checkFile(c.start + listOf(c.limit, c.item)); err != nil {
			t.Errorf("%s: %v", c.start, err)
		}
		wantError(t, checkFile(c.start+listOf(c.limit+1, c.item)), "at most")
	}
}

func TestEachSettingIsTakenOnlyWithinItsRange(t *testing.T) {
	const (
		openFlow = "forwarding: openflow\n"
		inFabric = "forwarding: fabric\n"
		rewriter = "ports: [a, b]\nrewriter: "
		ssl      = openFlow + "listen: pssl:1\n"
	)
	for _, c := range []struct{ format, good, bad string }{
		{"version: %s", "1", "2"},
		{"forwarding: %s", "fabric", "hub"},
		{"forwarding: %s\nports: [{name: a, vlan: 10}]", "learning", "fabric"},
		{"backend: %s", "afpacket", "pigeon"},
		{"offload: %s", "flower", "pigeon"},
		{"offload: %s", "netfpga", "netfpga-sume"},
		{"ageing: %s", "1s", "-1s"},
		{"address-limit: %s", "1", "-1"},
		{"cpus: %s", "1-1", "1-0"},
		{"cpus: %s", "1023", "1024-1023"},
		{"cpus: %s", "1023-1023", "1023-1024"},
		{"ports: [a, %s]", "b", "a"},
		{"ports: [a=1, b=%s]", "2", "1"},
		{"ports: [{name: '%s'}]", "a", ""},
		{"ports: [{name: a, number: %s}]", fmt.Sprint(uint32(flow.MaxPort)), fmt.Sprint(uint32(flow.MaxPort) + 1)},
		{"ports: [{name: a, vlan: %s}]", "4094", "4095"},
		{"ports: [{name: '%s', optional: true}]", "fifteen-letters", "."},
		{"ports: [{name: '%s', optional: true}]", "...", ".."},
		{"stp: on\nstp-priority: %s", "61440", "65536"},
		{"stp: on\nstp-priority: %s", "0", "-4096"},
		{"stp: on\nstp-priority: %s", "4096", "4097"},
		{"join: f\nuplink: [a, '%s']", "b", "a:6654"},
		{"join: f\nuplink: '%s'", "a:1", "a:0"},
		{inFabric + "relay-weight: %s", "255", "256"},
		{inFabric + "location-cache: %s", fmt.Sprint(fabric.MaxRecords), fmt.Sprint(fabric.MaxRecords + 1)},
		{inFabric + "allow-groups: [[%s]]", "1, 2", "1"},
		{inFabric + "allow-groups: [[%s]]", "1, 2", "0, 2"},
		{openFlow + "miss-rate: %s", "1", "-1"},
		{openFlow + "fail-mode: %s", "secure", "open"},
		{openFlow + "datapath-id: %s", "ffffffffffffffff", "1ffffffffffffffff"},
		{openFlow + "listen: [ptcp:1, %s]", "ptcp:2", "ptcp:1"},
		{openFlow + "controller: [%s, tcp:b]", "tcp:a", "udp:a"},
		{ssl + "tls-key: '%s'\ntls-cert: f\ntls-ca: f", "f", ""},
		{ssl + "tls-key: f\ntls-cert: '%s'\ntls-ca: f", "f", ""},
		{ssl + "tls-key: f\ntls-cert: f\ntls-ca: '%s'", "f", ""},
		{"ports: a\nmiddleboxes: {fw: {at: %s}}", "a", "b"},
		{"ports: a\nmiddleboxes: {fw: {at: %s}}", "7", "s1:a"},
		{"ports: a\nname: s1\nmiddleboxes: {fw: {at: %s}}", "s2:b", "s1:b"},
		{"ports: [a, b]\nmiddleboxes: {fw: {at: a}}\nchains: {c: {via: %s}}", "fw", "ids"},
		{"ports: [a, b]\nmiddleboxes: {fw: {at: a}}\nchains: {c: {from: %s, port: 80, via: fw}}", "b", "c"},
		{rewriter + "[{box: '%s', leg: 1, at: a, network: b}]", "fw", ""},
		{rewriter + "[{box: fw, leg: %s, at: a, network: b}]", "1", "0"},
		{rewriter + "[{box: fw, leg: %s, at: a, network: b}]", "2", "3"},
		{rewriter + "[{box: fw, leg: 1, at: a, network: %s}]", "b", "a"},
	} {
		good, bad := fmt.Sprintf(c.format, c.good), fmt.Sprintf(c.format, c.bad)
		if err := checkFile(good); err != nil {
			t.Errorf("%q: %v", good, err)
		}
		if checkFile(bad) == nil {
			t.Errorf("%q is taken", bad)
		}
	}
	wantError(t, (&Config{Given: yamlfile.Given{"flows": {}}}).Check(), "above 0") // as from a flag
}

// A setting that a policy cannot be enforced with closes a joined switch only if it is noticed.
func TestEachSettingIsNoticed(t *testing.T) {
	for _, setting := range []string{
		"forwarding: learning", "forwarding: fabric", "forwarding: openflow", "uplink: a", "stp: on", "stp-priority: 4096", "ageing: 1s", "address-limit: 1",
		"allow-groups: [[1, 2]]", "relay-weight: 2", "location-cache: 1", "middleboxes: {fw: {at: a}}", "chains: {c: {via: []}}", "pause-for-updates: true",
		"name: s1", "rewriter: [{box: fw}]", "controller: tcp:a", "listen: ptcp:1", "fail-mode: standalone", "keep-rules: true", "datapath-id: 1",
		"miss-rate: 1", "tls-ca: f", "offload: flower", "offload-loose: true", "ports: [{name: a, vlan: 1}]", "ports: [{name: a, trunk: 1}]",
		"ports: [{name: a, cost: 1}]", "ports: [{name: a, address-limit: 1}]", "ports: [{name: a, group: 2}]", "ports: [{name: a, to-switch: true}]",
	} {
		plain := Config{JoinConfig: JoinConfig{Join: "f"}}
		c := plain
		if err := yamlfile.Decode("switch.yaml", setting, &c); err != nil || c.features() == plain.features() {
			t.Errorf("%s is not noticed: %v", setting, err)
		}
	}
}

func TestLimitsReachTheCores(t *testing.T) {
	var c Config
	if err := yamlfile.Decode("switch.yaml", "{flow-idle: 60d, ageing: 7ns, address-limit: 8, location-cache: 9, ports: [{name: a, address-limit: 5, dhcp-server: true}]}", &c); err != nil {
		t.Fatal(err)
	}
	s := c.settings([]ports.Status{{Name: "a", Number: 1}, {Name: "unlisted", Number: 2}})
	if s.Ageing != 7 || s.AddressLimit != 8 || s.LocationCache != 9 || must(c.datapath()).Idle != maxFlowIdle {
		t.Errorf("%+v", s)
	}
	if s.Ports[1].Fabric != (fabric.Port{DHCPServer: true, AddressLimit: 5}) || s.Ports[2].Fabric != (fabric.Port{}) || s.Ports[1].ToSwitch {
		t.Errorf("%+v", s.Ports)
	}
}

func TestADamagedDatapathIDIsRefused(t *testing.T) {
	c := Config{StateDir: t.TempDir()}
	if err := os.WriteFile(filepath.Join(c.StateDir, "datapath-id"), []byte("none"), 0o600); err != nil {
		t.Fatal(err)
	}
	_, err := c.datapathID()
	wantError(t, err, "remove the file")
}

func TestAFileThatFailsItsCheckIsNotReloaded(t *testing.T) {
	s := &Switch{}
	wantError(t, s.Reload(Config{Version: 2}), "version 2")
	s.closed = true
	wantError(t, s.Reload(Config{}), errStopped.Error())
}
