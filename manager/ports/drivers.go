package ports

import (
	"fmt"
	"os"
	"runtime"
	"strconv"
	"strings"
	"sync"

	"github.com/weirswitch/weir/internal/netdev"
)

// A rule says how a driver departs from what the kernel reports of it. The switch acts on
// these, and Doctor prints them. They were read from the source of Linux 6.12.
type rule struct {
	// noNative is why XDP must not be attached in the driver, although that succeeds.
	noNative string
	// offloads says that its frames come from another network stack, with tags beside the
	// bytes and checksums unfinished.
	offloads bool
	// tagsInBytes says, of a virtual device, that XDP there sees every tag.
	tagsInBytes bool
	// countsRefusals says that its count of drops includes redirected frames, which spares
	// the tracepoint and its cost on every batch.
	countsRefusals bool
	// noRedirects says that it runs XDP but sends no redirected frame. Linux reports that
	// only from 6.3.
	noRedirects bool
	// queuePerCPU says that it refuses a redirect from a CPU whose number is not below its
	// number of queues.
	queuePerCPU bool
	// addsQueues says that it reports more queues while a program is attached. Those must not
	// be bound, since they cannot be unbound once the program is gone.
	addsQueues bool
	// xdpMTU, unless 0, is the highest MTU that it lets anyone set while a program is attached.
	xdpMTU int
	// zeroCopy is a fault of its zero-copy mode, which package afxdp allows for on every driver.
	zeroCopy string
}

const roundsBuffers = "rounds buffers down to whole KiB, so chunks are 4,096 bytes"

var rules = map[string]rule{
	"bonding":    {noNative: "AF_XDP on a bond receives nothing"},
	"i40e":       {queuePerCPU: true},
	"ice":        {zeroCopy: "reports redirected frames as the socket's own, so such completions are ignored"},
	"igb":        {xdpMTU: 1510, zeroCopy: roundsBuffers},
	"igc":        {xdpMTU: 1500, zeroCopy: roundsBuffers},
	"ixgbe":      {zeroCopy: roundsBuffers},
	"ixgbevf":    {noRedirects: true},
	"mlx5_core":  {queuePerCPU: true, zeroCopy: "takes buffers 64 at a time, so each queue has many times that"},
	"tun":        {noNative: "it would run XDP on a guest's whole TCP segments", tagsInBytes: true},
	"vxlan":      {tagsInBytes: true},
	"veth":       {offloads: true, countsRefusals: true},
	"virtio_net": {addsQueues: true},
}

// acceptsRedirects reports whether XDP can send frames out of a device that has a program
// in its driver, and why.
func acceptsRedirects(d netdev.Device, cpus int) (bool, string) {
	switch r := rules[d.Driver]; {
	case r.noRedirects:
		return false, "driver " + d.Driver + " sends no redirected frames"
	case r.queuePerCPU && d.Queues < cpus:
		return false, fmt.Sprintf("driver %s needs a queue for each of %d CPUs, and has %d", d.Driver, cpus, d.Queues)
	}
	return d.AcceptsRedirects()
}

// machineCPUs is one more than the highest number of a CPU, including those that this
// process may not use.
var machineCPUs = sync.OnceValue(func() int {
	online, _ := os.ReadFile("/sys/devices/system/cpu/online") // such as 0-3,8-11
	list := strings.TrimSpace(string(online))
	last, _ := strconv.Atoi(list[strings.LastIndexAny(list, ",-")+1:])
	return max(last+1, runtime.NumCPU())
})
