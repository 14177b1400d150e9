package netdev

import (
	"strings"

	"golang.org/x/sys/unix"
)

// GrantCommand gives the binary all that the switch can use.
const GrantCommand = "run as root, or: sudo setcap cap_net_admin,cap_net_raw,cap_bpf,cap_perfmon,cap_ipc_lock+ep $(command -v weir)"

var capabilityNames = map[int]string{
	unix.CAP_NET_ADMIN: "CAP_NET_ADMIN", unix.CAP_NET_RAW: "CAP_NET_RAW", unix.CAP_BPF: "CAP_BPF",
	unix.CAP_PERFMON: "CAP_PERFMON", unix.CAP_IPC_LOCK: "CAP_IPC_LOCK",
}

// Lacking names those of the capabilities that the calling thread lacks.
func Lacking(capabilities ...int) (names []string) {
	var sets [2]unix.CapUserData
	_ = unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]) // on failure all are lacking
	for _, c := range capabilities {
		if sets[c/32].Effective&(1<<(c%32)) == 0 {
			names = append(names, capabilityNames[c])
		}
	}
	return names
}

// Privileged returns a *Refusal unless the caller may run ports at all.
func Privileged(subject string) error {
	if names := Lacking(unix.CAP_NET_ADMIN, unix.CAP_NET_RAW); names != nil {
		return refuse(subject, "permission denied: a switch port needs "+strings.Join(names, " and "), GrantCommand)
	}
	return nil
}
