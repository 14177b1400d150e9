package manager

import (
	"slices"
	"testing"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/yamlfile"
)

func FuzzConfig(f *testing.F) {
	f.Add("ports: [eth1=1, {name: eth2, vlan: 10, address-limit: 4}]\nkernel-path: off\ncpus: 0-1,3\nflow-idle: 10s\nforwarding: fabric")
	f.Add("ports: [a, b, c]\nmiddleboxes: {fw: {at: [a, b], health: through}}\nchains: {web: {dst: 10.0.0.0/24, proto: tcp, port: 80-90, from: c, via: [fw]}}")
	f.Add("ports: [a, b]\nrewriter: [{box: fw, leg: 1, at: a, network: b}]")
	f.Fuzz(func(t *testing.T, text string) {
		var c Config
		if yamlfile.Decode("switch.yaml", text, &c) != nil || c.Check() != nil {
			return
		}
		if slices.ContainsFunc(c.Ports, func(p PortConfig) bool { return p.Name == "" || p.Number > flow.MaxPort }) {
			t.Errorf("accepted the ports %+v", c.Ports)
		}
	})
}
