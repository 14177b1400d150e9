# Web traffic crosses one of two firewalls, which are on nobody's path, and then a
# load balancer. Needs nft and haproxy, and the kernel's br_netfilter.
version: 1
controller:
  network: network.yaml
  uplinks: [s1]
switches:
  s1: {flags: --flows 16384}
  s2: {flags: --flows 16384}
hosts:
  client: {mac: "02:00:00:00:00:01", addresses: 10.0.0.1/24}
  lb: {mac: "02:00:00:00:00:10", addresses: 10.0.0.10/24, run: haproxy -db -f haproxy.cfg}
  web1: {mac: "02:00:00:00:00:11", addresses: 10.0.0.11/24, services: [http 80, tcp 22]}
  web2: {mac: "02:00:00:00:00:12", addresses: 10.0.0.12/24, services: [http 80, tcp 22]}
  fw1: {run: sh firewall.sh}
  fw2: {run: sh firewall.sh}
links:
  - s1 s2
  - client s1
  - fw1 s1
  - fw1 s1
  - fw2 s2
  - fw2 s2
  - lb s2
  - web1 s2
  - web2 s2
expect:
  - client reaches lb http 80
  - client reaches web1 http 80
  - client reaches web2 ping
  - client cannot reach web1 tcp 22
steps:
  # A firewall that fails with its links up is found by the probe through it.
  - fw1 runs ip link set br0 down
  - "controller runs weir show chains => dead: probes do not come through"
  - client reaches web1 http 80
  # With none left, the traffic stops. It never goes around.
  - link fw2 s2 down
  - client cannot reach web1 http 80
  - link fw2 s2 up
  - client reaches lb http 80
