# The lab adds the keys that lead to its etcd: store, store-ca, store-cert and store-key.
version: 1
policy: web.policy
switches: [s1, s2]
addresses: {subnet: 10.0.0.0/24}
hosts:
  client: {mac: "02:00:00:00:00:01"}
  web: {mac: "02:00:00:00:00:02", ip: 10.0.0.10}
