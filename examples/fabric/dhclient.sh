#!/bin/sh
# Runs dhclient on eth0, with no file outside the node's own folder. dhclient
# calls this script back, in place of the machine's, to set the address.
case "$reason" in
"")
	printf 'initial-interval 1;\nbackoff-cutoff 2;\nretry 1;\n' >"$WEIR_STATE_DIR/dhclient.conf"
	exec dhclient -d --no-pid -sf "$(realpath "$0")" -cf "$WEIR_STATE_DIR/dhclient.conf" -lf "$WEIR_STATE_DIR/leases" eth0
	;;
BOUND | REBOOT)
	ip address replace "$new_ip_address/$new_subnet_mask" dev "$interface"
	;;
esac
