# Eight switches with loops. Only s1 has an IP path to the controller; the others
# find it along the tree. s4 and s8 meet through a bridge that knows nothing of Weir.
#
#   controller .. s1 -- s2 -- s3 -- s4
#                 |     |     |     |
#                 |     |     |   legacy
#                 |     |     |     |
#                 s5 -- s6 -- s7 -- s8
version: 1
controller:
  network: network.yaml
  uplinks: [s1]
switches:
  s1: {flags: --flows 4096}
  s2: {flags: --flows 4096}
  s3: {flags: --flows 4096}
  s4: {flags: --flows 4096}
  s5: {flags: --flows 4096}
  s6: {flags: --flows 4096}
  s7: {flags: --flows 4096}
  s8: {flags: --flows 4096}
bridges:
  legacy: {}
links:
  - s1 s2
  - s2 s3
  - s3 s4
  - s5 s6
  - s6 s7
  - s7 s8
  - s1 s5
  - s2 s6
  - s3 s7
  - s4 legacy
  - legacy s8
expect:
  - topology matches
steps:
  # Now the only way to s4 is through the bridge.
  - link s3 s4 down
  - topology matches
  - link s3 s4 up
  # A silent failure: carrier stays up.
  - link s1 s2 cut
  - topology matches
  - link s1 s2 mend
  - restart controller
  - topology matches
