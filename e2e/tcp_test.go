package e2e

import (
	"encoding/json"
	"fmt"
	"os/exec"
	"testing"
)

// BenchmarkTCP runs iperf3 for three seconds between two hosts with GRO on. Open
// vSwitch passes no TCP unless the hosts finish their own checksums.
func BenchmarkTCP(b *testing.B) {
	needRoot(b)
	if _, err := exec.LookPath("iperf3"); err != nil {
		b.Skip("needs iperf3: apt-get install iperf3")
	}
	const hosts = "a: {addresses: 10.0.0.1/24, gro: on}, b: {addresses: 10.0.0.2/24, gro: on, run: iperf3 -s}"
	for _, c := range []struct{ name, nodes string }{
		{"bridge", "bridges: {s1: {}}\nhosts: {" + hosts + "}"},
		{"ovs", fmt.Sprintf("hosts: {%s, s1: {run: [%q, %q]}}", hosts,
			privateOVS+"ovsdb-tool create && exec ovsdb-server --remote=punix:$d/db.sock",
			privateOVS+"ovs-vsctl --retry --no-wait init && exec unshare -m sh -c 'mount -t bpf bpf /sys/fs/bpf && exec ovs-vswitchd'")},
		{"weir", "switches: {s1: {}}\nhosts: {" + hosts + "}"},
		{"weir-afxdp", "switches: {s1: {flags: --kernel-path off}}\nhosts: {" + hosts + "}"},
	} {
		b.Run(c.name, func(b *testing.B) {
			l := up(b, "%s\nlinks: [a s1, b s1]", c.nodes)
			if c.name == "ovs" {
				l.sh("a", "ethtool -K eth0 tx off")
				l.sh("b", "ethtool -K eth0 tx off")
				l.sh("s1", privateOVS+`ovs-vsctl --retry --timeout 60 add-br br0 -- set bridge br0 datapath_type=netdev \
					-- add-port br0 eth0 -- set interface eth0 type=afxdp -- add-port br0 eth1 -- set interface eth1 type=afxdp`)
			}
			l.do("a reaches b ping", "a runs iperf3 -n 1K -c 10.0.0.2 => receiver")
			var result struct {
				End struct {
					Received struct {
						Rate float64 `json:"bits_per_second"`
					} `json:"sum_received"`
				}
			}
			must(b, json.Unmarshal([]byte(l.sh("a", "iperf3 -J -t 3 -c 10.0.0.2")), &result))
			if result.End.Received.Rate == 0 {
				b.Fatal("iperf3 carried nothing")
			}
			b.ReportMetric(result.End.Received.Rate/1e9, "Gbit/s")
			b.ReportMetric(0, "ns/op")
		})
	}
}
