# What the checks are written in. Each topic runs in a shell of its own, and ends with finish.
#
# The switch runs in a network namespace called sw. Host N has a namespace too, and the address
# 198.18.0.N on its eth0. Offloads stay as Linux leaves them.
set -u -o pipefail
tmp=$(mktemp -d)
export WEIR_STATE_DIR=$tmp/state
prefix=weir-vm-$$- sw=weir-vm-$$-sw
namespaces=() cards=() failures=0 switch_pid=
# Seconds to wait for a condition, and for a transfer. Emulation on a busy machine is slow.
wait_limit=30 transfer_limit=60

# Claims

# check CLAIM COMMAND... reports on a claim, with the command's output if it fails.
check() {
  if "${@:2}" >"$tmp/out" 2>&1; then
    echo "ok    $TOPIC: $1"
  else
    echo "FAIL  $TOPIC: $1"
    tail -n 30 "$tmp/out" | sed 's/^/        /'
    failures=$((failures + 1))
    return 1
  fi
}

# check_weir is check, for a claim that means nothing with the bridge.
check_weir() { [[ $SWITCH != weir ]] || check "$@"; }

# only_weir ends a topic that means nothing with the bridge.
only_weir() {
  [[ $SWITCH != weir ]] || return 0
  echo "skip  $TOPIC: it is about Weir alone"
  exit 0
}

# must COMMAND... ends the topic if a step of its setup fails.
must() {
  "$@" && return
  echo "FAIL  $TOPIC: cannot set up: $*"
  failures=$((failures + 1))
  finish
}

finish() {
  [[ -z $switch_pid ]] || check "the switch stops cleanly" stop_switch
  if ((failures)) && [[ -s $tmp/log ]]; then tail -n 20 "$tmp/log" | sed 's/^/  log:  /'; fi
  exit $((failures > 0))
}

eventually() {
  local deadline=$((SECONDS + wait_limit))
  until "$@" >"$tmp/try" 2>&1; do
    ((SECONDS < deadline)) || { cat "$tmp/try" && return 1; }
    sleep 0.2
  done
}

# says PATTERN COMMAND... and never_says both need the command to succeed.
says() { "${@:2}" >"$tmp/said" 2>&1 && grep -Eq -- "$1" "$tmp/said" || ! cat "$tmp/said"; }
never_says() { "${@:2}" >"$tmp/said" 2>&1 && ! grep -Eq -- "$1" "$tmp/said" || ! cat "$tmp/said"; }

# The network

# on NAMESPACE COMMAND...
on() { ip netns exec "$prefix$1" "${@:2}"; }

# spawn NAMESPACE COMMAND... runs in the background, with the command's own id in $!.
spawn() { ip netns exec "$prefix$1" "${@:2}" & }

# configure NAMESPACE IP-COMMAND...
configure() { must ip -n "$prefix$1" -batch - < <(printf '%s\n' "${@:2}"); }

namespace() {
  must ip netns add "$prefix$1"
  namespaces+=("$prefix$1")
}

# veth_cable N NAME makes host N without an address, joined by a veth to NAME beside the switch.
veth_cable() {
  namespace "$1"
  configure sw "link add $2 up type veth peer name eth0 netns $prefix$1"
  configure "$1" "link set eth0 up"
}

# veth_host N makes host N behind the port vethN.
veth_host() {
  veth_cable "$1" "veth$1"
  configure "$1" "address add 198.18.0.$1/24 dev eth0"
}

# lend_card NAME NAMESPACE NEW-NAME moves a card there until the topic ends.
lend_card() {
  must ip link set "$1" netns "$prefix$2" name "$3" up
  cards+=("$*")
}

# card_host N CARD makes host N behind the port portCARD.
card_host() {
  namespace "$1"
  lend_card "port$2" sw "port$2"
  lend_card "tester$2" "$1" eth0
  configure "$1" "address add 198.18.0.$1/24 dev eth0"
}

clean_up() {
  local job card name namespace lent_as
  for job in $(jobs -p); do kill "$job" && wait "$job"; done 2>/dev/null
  for card in "${cards[@]}"; do
    read -r name namespace lent_as <<<"$card"
    printf 'link set %s\n' "$lent_as nomaster" "$lent_as down mtu 1500" "$lent_as netns $$ name $name" |
      ip -n "$prefix$namespace" -batch -
  done
  for namespace in "${namespaces[@]}"; do ip netns delete "$namespace"; done
  rm -rf "$tmp"
}
trap clean_up EXIT
trap 'exit 1' INT TERM

# The switch

# start_switch [--FLAG=VALUE]... PORT... returns once every port is up. The bridge ignores the flags.
start_switch() {
  local word ports=()
  for word; do [[ $word == --* ]] || ports+=("$word"); done
  if [[ $SWITCH == bridge ]]; then
    switch_pid=bridge
    { echo 'link add br0 up type bridge' && printf 'link set %s up master br0\n' "${ports[@]}"; } | ip -n "$sw" -batch -
  else
    spawn sw weir switch "$@" >>"$tmp/log" 2>&1
    switch_pid=$!
    wait_limit=90 eventually settled "${#ports[@]}" && ports_up "${#ports[@]}"
  fi
}

ports_up() { weir show ports | tee "$tmp/ports" && (($(grep -c ' up ' "$tmp/ports") == $1)); }
ended() { [[ ! -e /proc/$1 ]]; }
settled() { ended "$switch_pid" || ports_up "$1"; }

# stop_switch [SIGNAL] returns the switch's exit status.
stop_switch() {
  local pid=$switch_pid
  switch_pid=
  if [[ $SWITCH == bridge ]]; then
    ip -n "$sw" link delete br0
  else
    kill -s "${1:-TERM}" "$pid"
    eventually ended "$pid" || kill -s KILL "$pid"
    wait "$pid"
  fi
}

# backend_is BACKEND PORT...
backend_is() {
  local port
  weir show ports | tee "$tmp/ports" || return
  for port in "${@:2}"; do grep -Eq "(^| )$port .* $1( |\$)" "$tmp/ports" || return; done
}

# packet_counts prints how many frames the kernel path and the workers have handled.
packet_counts() {
  [[ $(weir show stats --json) =~ \"kernel_packets\":\ *([0-9]+).*\"worker_packets\":\ *([0-9]+) ]] &&
    echo "${BASH_REMATCH[@]:1}"
}

# mostly_kernel KERNEL WORKERS needs the kernel path to have carried the traffic since those counts.
# The workers may see a tenth as much, for the frames that come before a flow is known.
mostly_kernel() {
  local kernel workers
  read -r kernel workers < <(packet_counts) || return
  kernel=$((kernel - $1)) workers=$((workers - $2))
  echo "$kernel frames took the kernel path, and $workers went through the workers"
  ((kernel >= 50 && workers * 10 <= kernel))
}

# in_kernel COMMAND... needs the kernel path to carry the command's traffic.
in_kernel() {
  local before
  read -ra before < <(packet_counts) && "$@" && mostly_kernel "${before[@]}"
}

# Traffic, between hosts named by their numbers. NET chooses another subnet than 198.18.0.

# reaches FROM TO [PING-OPTION...]
reaches() { eventually on "$1" ping -c 1 -W 1 "${@:3}" "${NET:-198.18.0}.$2"; }

# counter HOST NAME prints a statistic of the host's eth0.
counter() { on "$1" cat "/sys/class/net/eth0/statistics/$2"; }

# transfer TCP|SCTP FROM TO sends 4 MiB, which must arrive unchanged.
transfer() {
  local port=$((next_port++)) receiver
  [[ -e $tmp/sent ]] || head -c 4M /dev/urandom >"$tmp/sent"
  rm -f "$tmp/received"
  spawn "$3" timeout $transfer_limit socat -u -b 65536 "${1}4-LISTEN:$port" "CREATE:$tmp/received"
  receiver=$!
  # Refusals are retried, since the receiver may not listen yet.
  on "$2" timeout $transfer_limit socat -u -b 65536 "OPEN:$tmp/sent" \
    "${1}4:${NET:-198.18.0}.$3:$port,retry=100,interval=0.1" || kill $receiver 2>/dev/null
  wait $receiver
  cmp "$tmp/sent" "$tmp/received"
}
next_port=7000

# check_tcp WHAT HOST HOST checks ping, and bulk TCP each way.
check_tcp() {
  check "ping $1" reaches "$2" "$3" || return
  check "bulk TCP $1" transfer TCP "$2" "$3"
  check "bulk TCP $1, in reverse" transfer TCP "$3" "$2"
}

# check_kernel_tcp is check_tcp, and each transfer must take the kernel path.
check_kernel_tcp() {
  [[ $SWITCH == weir ]] || { check_tcp "$@"; return; }
  check "ping $1" reaches "$2" "$3" || return
  check "bulk TCP $1, on the kernel path" in_kernel transfer TCP "$2" "$3"
  check "bulk TCP $1, in reverse, on the kernel path" in_kernel transfer TCP "$3" "$2"
}

namespace sw
