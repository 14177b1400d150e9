# Settings of weir-switch.service. Each flag in weir-switch(1) is also a key here.

# The interfaces to take over. They must have no IP address; `weir doctor eth1` checks one.
ports:
#  - eth1
#  - {name: eth2, vlan: 10}
#  - {name: eth3, trunk: [10, 20]}

# stp: on
# metrics: 9100
