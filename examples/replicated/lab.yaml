# Three replicas of the controller share one etcd of three members. Needs etcd.
#
#   client -- s1 -- s2 -- web
#             |
#         management: controller0 to controller2, etcd0 to etcd2
version: 1
controller:
  network: network.yaml
  replicas: 3
  uplinks: [s1]
switches:
  s1: {}
  s2: {}
hosts:
  client: {mac: "02:00:00:00:00:01", dhcp: true}
  web: {mac: "02:00:00:00:00:02", dhcp: true}
links:
  - client s1
  - web s2
  - s1 s2
expect:
  - client reaches web ping
  - client cannot reach web tcp 22
  - web cannot reach client ping
steps:
  # Ethane's Table I, where each crash of the one controller cost about 10%.
  - client downloads from web http 80 through kills within 5%
  # The network outlives a member of etcd and two replicas.
  - topology matches
  - kill etcd0
  - kill controller0
  - link controller1 management cut
  - restart client
  - client reaches web http 80
  - client cannot reach web tcp 22
