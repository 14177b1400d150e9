version: 1
enforcement: none
switches: [s1]
middleboxes:
  fw1: {type: firewall, at: [s1:fw1, s1:fw1.2], stateful: true}
  lb: {at: "s1:lb", mac: "02:00:00:00:00:10", health: {check: http, address: 10.0.0.10, source: 10.0.0.250, path: /health, interval: 2s}}
chains:
  inbound: {src: 10.0.0.1, dst: 10.0.0.10, proto: tcp, port: 80, via: [firewall]}
