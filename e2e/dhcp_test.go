package e2e

import "testing"

func TestLabHostsTakeLeases(t *testing.T) {
	begin(t)
	l := up(t, `
bridges: {lan: {}, island: {}}
hosts:
  server:
    addresses: 10.0.0.1/24
    run:
      - >-
        dnsmasq --no-daemon --conf-file=/dev/null --port=0 --no-ping --leasefile-ro --interface=eth0
        --dhcp-range=10.0.0.100,10.0.0.199 --dhcp-option=6,10.0.0.53 --domain=lab.test
  a: {dhcp: true}
  lonely: {dhcp: optional}
links: [server lan, a lan, lonely island]
`)
	wantText(t, l.sh("a", "ip address; ip route; cat /etc/resolv.conf"), "inet 10.0.0.1", "default via 10.0.0.1", "search lab.test\nnameserver 10.0.0.53\n")
	l.do("server reaches a udp 7", "lonely cannot reach a ping", "a cannot reach lonely ping",
		"link a lan replace", "a runs ip route => default via 10.0.0.1", "server reaches a ping")
}
