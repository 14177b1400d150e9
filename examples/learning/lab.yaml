# Three hosts on one learning switch.
#
#   sudo weir lab test examples/learning/lab.yaml
version: 1

switches:
  s1:

hosts:
  a: {addresses: [10.0.0.1/24, fd00::1/64]}
  b: {addresses: [10.0.0.2/24, fd00::2/64], services: [http 80]}
  c: {addresses: [10.0.0.3/24, fd00::3/64], mac: 02:00:00:00:00:0c}

links:
  - a s1
  - b s1
  - c s1

expect:
  - a reaches b ping
  - a reaches b http 80
  - a reaches c ping6
  - c reaches a udp 53
  - b reaches c ping size 4000      # in fragments
  - c reaches b tcp6 5001 size 5MB  # there and back, with a hash check

steps:
  - s1 runs weir show hosts => 02:00:00:00:00:0c
  - link c s1 down
  - a cannot reach c ping
  - a reaches b ping
  - link c s1 up
  - a reaches c ping
  - restart s1
  - a reaches b ping
