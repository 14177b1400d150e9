# The network of weir-controller.service. After a change: systemctl reload weir-controller
version: 1
policy: network.policy
switches: [s1]
addresses: {subnet: 10.0.0.0/24, pool: 10.0.0.100-10.0.0.199}

# Machines that are not listed get no address, and reach nothing.
# hosts:
#   desk: {mac: "02:00:00:00:00:01"}
#   printer: {mac: "02:00:00:00:00:02", ip: 10.0.0.20}
