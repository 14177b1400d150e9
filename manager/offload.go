package manager

import (
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"sync"

	"github.com/vishvananda/netlink"
	"go.uber.org/zap"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/datapath/offload"
	"github.com/weirswitch/weir/datapath/offload/flower"
	"github.com/weirswitch/weir/datapath/offload/netfpga"
	"github.com/weirswitch/weir/datapath/offload/ofdpa"
	"github.com/weirswitch/weir/internal/metrics"
	"github.com/weirswitch/weir/internal/rpc"
)

// OffloadConfig is the settings of hardware offload.
type OffloadConfig struct {
	Offload      string `yaml:"offload"` // KIND or KIND:TARGET
	OffloadLoose bool   `yaml:"offload-loose"`
}

// ShowOffload is a call of the admin socket.
const ShowOffload rpc.Route[rpc.None, datapath.OffloadStats] = "offload"

// offloadKinds opens each kind of device. The target is what follows the colon.
var offloadKinds = map[string]func(target string, log *zap.Logger) (offload.Device, error){
	"netfpga": func(target string, _ *zap.Logger) (offload.Device, error) { return netfpga.Open(target) },
	"ofdpa":   func(target string, _ *zap.Logger) (offload.Device, error) { return ofdpa.Open(target) },
	"flower": func(target string, log *zap.Logger) (offload.Device, error) {
		if target != "" && target != "software" {
			return nil, fmt.Errorf("it is flower or flower:software, not flower:%s", target)
		}
		return flower.Open(target == "software", log)
	},
}

var (
	offloadKindsMu  sync.Mutex
	offloadKindName = regexp.MustCompile(`^[a-z][a-z0-9-]*$`)
)

// RegisterOffload adds a kind for --offload KIND[:TARGET] to every switch that this program
// starts afterwards. The switch calls open once its ports are open, and closes the device
// before them. Call it before cli.Main, whatever the arguments: `weir lab` runs the program again.
func RegisterOffload(kind string, open func(target string) (offload.Device, error)) error {
	offloadKindsMu.Lock()
	defer offloadKindsMu.Unlock()
	switch {
	case offloadKinds[kind] != nil:
		return fmt.Errorf("there is an offload named %q already", kind)
	case !offloadKindName.MatchString(kind):
		return fmt.Errorf("an offload's name is a small letter and then letters, digits or hyphens, not %q", kind)
	case open == nil:
		return fmt.Errorf("the offload %s has no function to open it", kind)
	}
	offloadKinds[kind] = func(target string, _ *zap.Logger) (offload.Device, error) { return open(target) }
	return nil
}

// OffloadKinds lists what --offload takes.
func OffloadKinds() []string {
	offloadKindsMu.Lock()
	defer offloadKindsMu.Unlock()
	return slices.Sorted(maps.Keys(offloadKinds))
}

func offloadOpener(kind string) func(string, *zap.Logger) (offload.Device, error) {
	offloadKindsMu.Lock()
	defer offloadKindsMu.Unlock()
	return offloadKinds[kind]
}

func (c *Config) checkOffload() error {
	switch kind, _, _ := strings.Cut(c.Offload, ":"); {
	case c.Offload == "" || offloadOpener(kind) != nil:
		return nil
	case slices.Contains([]string{"sume", "plus"}, strings.TrimPrefix(kind, "netfpga-")):
		return errors.New("the reference designs of NetFPGA SUME and PLUS have no flow table\n  leave out --offload, and attach their interfaces as ordinary ports")
	default:
		return fmt.Errorf("offload is one of %s, not %q", strings.Join(OffloadKinds(), ", "), kind)
	}
}

func (s *Switch) startOffload() error {
	rpc.Handle(&s.admin, ShowOffload, func(rpc.None) (datapath.OffloadStats, error) {
		stats, ok := s.datapath.OffloadStats()
		if !ok {
			return stats, errors.New("this switch offloads nothing; start it with --offload")
		}
		return stats, nil
	})
	if s.config.Offload == "" {
		return nil
	}
	kind, target, _ := strings.Cut(s.config.Offload, ":")
	device, err := offloadOpener(kind)(target, s.log)
	if err == nil {
		err = s.datapath.Offload(device, datapath.OffloadConfig{Loose: s.config.OffloadLoose, Isolate: s.isolate})
	}
	if err != nil {
		return fmt.Errorf("--offload %s: %w", kind, err)
	}
	// The device lets go while its interfaces are still the switch's.
	s.closers, s.collectors = append(s.closers, s.datapath.CloseOffload), append(s.collectors, s.collectOffload)
	if stats, _ := s.datapath.OffloadStats(); len(stats.Ports) == 0 {
		s.log.Warn("no port of the switch is on the offload device", zap.String("offload", kind))
	}
	return nil
}

// isolate takes down the links of a device that is out of control.
func (s *Switch) isolate(interfaces []string) {
	for _, name := range interfaces {
		p, err := s.port(name)                       // its interface may have another name by now
		if err == nil && p.Present && p.Index == 0 { // only closing it can stop a port that is no interface
			err = s.ports.Remove(p.Name)
		} else if err == nil {
			err = netlink.LinkSetDown(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: p.Index}})
		}
		if err != nil {
			s.log.Error("cannot take the port down; unplug it", zap.String("port", name), zap.Error(err))
		}
	}
}

func (s *Switch) collectOffload(m metrics.Sink) {
	stats, _ := s.datapath.OffloadStats()
	m.Flag("offload_active", "Whether the offload device takes flows.", stats.State == datapath.OffloadActive)
	m.Gauge("offload_flows", "Flows in the offload device.", stats.Flows)
	m.Gauge("offload_capacity", "Size of the offload device's table.", stats.Capacity)
	m.Counter("offload_packets_total", "Frames handled in hardware.", stats.Packets)
	m.Counter("offload_bytes_total", "Bytes handled in hardware.", stats.Bytes)
	m.Counter("offload_installs_total", "Flows given to the device.", stats.Installs)
	m.Counter("offload_evictions_total", "Flows that made room for busier ones.", stats.Evictions)
	m.Counter("offload_refusals_total", "Times that a busy flow stayed in software, by reason.", stats.Refused, "reason", "inexact")
	m.Counter("offload_refusals_total", "Times that a busy flow stayed in software, by reason.", stats.NoRoom, "reason", "full")
	m.Counter("offload_failures_total", "Failures of the device.", stats.Failures)
}
