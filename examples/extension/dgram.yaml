# Ports of the dgram backend beside ordinary ones. Build this folder, and run:
#
#   sudo ./extension lab test dgram.yaml
#
#   a - s1 ~ s2 ~ s3 - b     learning switches; s2 has only dgram ports, and offloads
#   c - f1 ~ f2 - d          a fabric, which needs neighbor discovery and a larger MTU
#
# Each ~ is a pair of dgram ports, with each the other's guest.
version: 1

switches:
  s1: {flags: --flows 4096, config: "ports: [dgram/s2]"}
  s2: {flags: --flows 4096 --backend dgram --offload shortcut, config: "ports: [s1, s3]"}
  s3: {flags: --flows 4096, config: "ports: [dgram/s2]"}
  f1: {flags: --flows 4096 --forwarding fabric, config: "ports: [dgram/f2]"}
  f2: {flags: --flows 4096 --forwarding fabric, config: "ports: [dgram/f1]"}

hosts:
  a: {addresses: [10.0.0.1/24]}
  b: {addresses: [10.0.0.2/24]}
  c: {addresses: [10.0.1.1/24]}
  d: {addresses: [10.0.1.2/24]}

links:
  - a s1
  - b s3
  - c f1
  - d f2

steps:
  - s1 runs weir show ports | grep dgram/s2 => down
  - s1 runs ln -s ../s2/s1.switch $WEIR_STATE_DIR/s2.guest
  - s2 runs ln -s ../s1/s2.switch $WEIR_STATE_DIR/s1.guest
  - s2 runs ln -s ../s3/s2.switch $WEIR_STATE_DIR/s3.guest
  - s3 runs ln -s ../s2/s3.switch $WEIR_STATE_DIR/s2.guest
  - f1 runs ln -s ../f2/f1.switch $WEIR_STATE_DIR/f2.guest
  - f2 runs ln -s ../f1/f2.switch $WEIR_STATE_DIR/f1.guest
  - a reaches b ping
  - a reaches b tcp 5001 size 2MB
  - a runs ping -q -c 40 -i 0.002 -w 5 10.0.0.2 && weir show offload --json --state-dir $WEIR_STATE_DIR/../s2 | grep '"packets". *[1-9]' => packets
  - c reaches d ping size 1472
  - f1 runs weir show neighbors => dgram/f2
  # A port goes and comes back, by command and by a reload.
  - f1 runs weir port del dgram/f2
  - f2 runs weir show ports | grep dgram/f1 => down
  - f1 runs weir port add dgram/f2
  - c reaches d ping size 1472
  - s2 runs weir port del s3
  - s3 runs weir show ports | grep dgram/s2 => down
  - reload s2
  - a reaches b ping
