# Two VLANs across two switches. All four hosts share one IP subnet, so only
# the VLANs keep them apart.
#
#   red1  -+             +- red2     VLAN 10
#          s1 --trunk-- s2
#   blue1 -+             +- blue2    VLAN 20
version: 1

switches:
  s1:
    config: |
      ports:
        - {name: red1, vlan: 10}
        - {name: blue1, vlan: 20}
        - {name: s2, trunk: [10, 20]}
  s2:
    config: |
      ports:
        - {name: red2, vlan: 10}
        - {name: blue2, vlan: 20}
        - {name: s1, trunk: [10, 20]}

hosts:
  red1: {addresses: [10.0.0.1/24, fd00::1/64]}
  red2: {addresses: [10.0.0.2/24, fd00::2/64]}
  blue1: {addresses: [10.0.0.3/24, fd00::3/64]}
  blue2: {addresses: [10.0.0.4/24, fd00::4/64]}

links:
  - red1 s1
  - blue1 s1
  - red2 s2
  - blue2 s2
  - s1 s2

expect:
  - red1 reaches red2 ping size 1472  # a full-size frame, plus its tag
  - red2 reaches red1 tcp 5001 size 2MB
  - blue1 reaches blue2 ping6
  - blue2 reaches blue1 tcp6 5001 size 2MB
  - red1 cannot reach blue1 ping
  - red1 cannot reach blue2 udp 53
  - blue2 cannot reach red1 tcp 80
  - blue2 cannot reach red2 ping6
