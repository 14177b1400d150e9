version: 1
ageing: 1m
ports:
  - eth0
  - {name: eth1, number: 9, vlan: 10}
