version: 1
enforcement: none
switches: [s1, s2]

middleboxes:
  fw1: {type: firewall, at: [s1:fw1, s1:fw1.2], stateful: true, health: through}
  fw2: {type: firewall, at: [s2:fw2, s2:fw2.2], stateful: true, health: through}
  lb:
    at: s2:lb
    mac: "02:00:00:00:00:10"
    health: {check: http, address: 10.0.0.10, source: 10.0.0.250, path: /health}

chains:
  # All that the client sends to the servers. Replies take the same firewall.
  inbound: {src: 10.0.0.1, dst: [10.0.0.10, 10.0.0.11, 10.0.0.12], via: [firewall]}
