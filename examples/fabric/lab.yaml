# Eight switches in a ring with two chords, and no controller or configuration.
# It needs dnsmasq, dhclient and ip.
#
#   sudo weir lab test examples/fabric/lab.yaml
version: 1

switches:
  s1: {flags: --forwarding fabric --flows 4096, config: "name: s1"}
  s2: {flags: --forwarding fabric --flows 4096, config: "name: s2"}
  s3: {flags: --forwarding fabric --flows 4096, config: "name: s3"}
  s4: {flags: --forwarding fabric --flows 4096, config: "name: s4"}
  s5: {flags: --forwarding fabric --flows 4096, config: "name: s5"}
  s6: {flags: --forwarding fabric --flows 4096, config: "name: s6"}
  s7: {flags: --forwarding fabric --flows 4096, config: "name: s7"}
  s8: {flags: --forwarding fabric --flows 4096, config: "name: s8"}

hosts:
  a: {run: exec ./dhclient.sh}
  b: {run: exec ./dhclient.sh}
  c: {run: exec ./dhclient.sh}
  server:
    addresses: [10.0.0.1/24, fd00::1/64]
    services: http 80
    run:
      - >-
        exec dnsmasq --no-daemon --conf-file=/dev/null --port=0 --no-ping --leasefile-ro
        --interface=eth0 --dhcp-range=10.0.0.100,10.0.0.199
  printer: {addresses: [10.0.0.2/24, fd00::2/64]}

links:
  - s1 s2
  - s2 s3
  - s3 s4
  - s4 s5
  - s5 s6
  - s6 s7
  - s7 s8
  - s8 s1
  - s2 s6
  - s4 s8
  - server s1
  - a s3
  - b s5
  - c s7
  - printer s6

steps:
  - a runs ip -4 address => 10.0.0.1
  - b runs ip -4 address => 10.0.0.1
  - c runs ip -4 address => 10.0.0.1
  - s3 runs weir show fabric => DHCP server for group 1 on switch s1
  - a reaches b ping
  - a reaches c ping
  - a reaches printer ping
  - a reaches server http 80
  - b reaches c ping
  - b reaches printer ping
  - b reaches server http 80
  - c reaches printer ping
  - c reaches server http 80
  - printer reaches server ping
  - server reaches printer ping6
  - a reaches c tcp 5000 size 1MB  # in full-size frames
  # A link goes, and then a whole switch, whose ports stay up.
  - link s2 s3 down
  - a reaches server http 80
  - kill s2
  - a reaches printer ping
  - printer reaches server ping
