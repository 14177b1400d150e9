#!/bin/sh
# Makes this host a transparent, stateful firewall between eth0 and eth1.
set -e
echo 1 >/proc/sys/net/bridge/bridge-nf-call-iptables # missing without: modprobe br_netfilter
nft -f - <<'RULES'
table bridge only_ipv4 {
	chain forward {
		type filter hook forward priority 0; policy drop;
		ether type ip accept
	}
}
table inet firewall {
	chain forward {
		type filter hook forward priority 0; policy drop;
		ct state established,related accept
		ct state new tcp dport { 80, 5000 } tcp flags & (syn | ack) == syn accept
		udp dport 5000 accept
		icmp type echo-request accept # which the probe through the box is too
	}
}
RULES
ip link add br0 type bridge mcast_snooping 0
for leg in eth0 eth1; do
	ip link set $leg master br0
	# One address may come by either leg, as chains change.
	ip link set $leg type bridge_slave learning off
done
ip link set br0 up
