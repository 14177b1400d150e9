# An office under one policy. The switches form a diamond:
#
#   desk -----+      +-- s2 --+      +-- web
#   laptop ---+- s1 -+        +- s4 -+
#   stranger -+      +-- s3 --+      +-- printer
version: 1
controller:
  network: network.yaml
  uplinks: [s1]
switches:
  s1: {}
  s2: {}
  s3: {}
  s4: {}
hosts:
  desk: {mac: "02:00:00:00:00:01", dhcp: true}
  laptop: {mac: "02:00:00:00:00:02", dhcp: true}
  web: {mac: "02:00:00:00:00:03", dhcp: true, services: [http 80]}
  printer: {mac: "02:00:00:00:00:04", dhcp: true}
  # network.yaml does not list this one. It gets no lease, so it picks an address.
  stranger: {mac: "02:00:00:00:00:66", addresses: 10.0.0.66/24}
links:
  - desk s1
  - laptop s1
  - stranger s1
  - web s4
  - printer s4
  - s1 s2
  - s1 s3
  - s2 s4
  - s3 s4
expect:
  - desk reaches laptop ping
  - desk reaches web ping
  - desk reaches web http 80
  - desk reaches printer ping
  - desk reaches printer tcp 631
  - laptop reaches web http 80
  - laptop cannot reach web ping
  - laptop cannot reach web tcp 22
  - laptop cannot reach web udp 80
  - laptop cannot reach printer tcp 80
  - laptop cannot reach desk ping
  - web cannot reach desk ping
  - web cannot reach laptop tcp 80
  - web cannot reach printer ping
  - printer cannot reach desk udp 53
  - printer cannot reach web tcp 80
  - stranger cannot reach desk ping
  - stranger cannot reach web tcp 80
steps:
  - link s1 s2 down
  - laptop reaches web http 80
  - link s1 s2 up
  - topology matches
  - link s3 s4 down
  - laptop reaches web http 80
  - laptop cannot reach printer ping
