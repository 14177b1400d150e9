package manager

import (
	"errors"
	"fmt"
	"slices"

	"github.com/weirswitch/weir/internal/metrics"
	"github.com/weirswitch/weir/manager/ports"
)

func (s *Switch) startMetrics() error {
	if s.config.Metrics == "" {
		return nil
	}
	listener, err := metrics.Listen(s.config.Metrics)
	if err != nil {
		return fmt.Errorf("--metrics: %w", err)
	}
	s.closers = append(s.closers, metrics.Serve(listener, s.collect, s.ready).Close)
	return nil
}

func (s *Switch) ready() error {
	if fault := s.stack.Fault(); fault != nil {
		return fault
	}
	if !slices.ContainsFunc(s.ports.List(), func(p ports.Status) bool { return p.Up }) {
		return errors.New("no port is up")
	}
	return nil
}

func (s *Switch) collect(m metrics.Sink) {
	for _, p := range s.portInfo() {
		m.Flag("port_up", "Whether the port carries frames.", p.Up, "port", p.Name)
		m.Flag("port_kernel_path", "Whether the kernel path can send to the port.", p.KernelPath, "port", p.Name)
		m.Counter("port_rx_packets_total", "Frames received.", p.RxPackets, "port", p.Name)
		m.Counter("port_rx_bytes_total", "Bytes received.", p.RxBytes, "port", p.Name)
		m.Counter("port_rx_dropped_total", "Frames lost before a worker took them.", p.RxDropped, "port", p.Name)
		m.Counter("port_tx_packets_total", "Frames sent.", p.TxPackets, "port", p.Name)
		m.Counter("port_tx_bytes_total", "Bytes sent.", p.TxBytes, "port", p.Name)
		m.Counter("port_tx_dropped_total", "Frames that the port could not send.", p.TxDropped, "port", p.Name)
	}
	stats := s.datapath.Stats()
	m.Counter("packets_total", "Frames handled, by path.", stats.KernelPackets, "path", "kernel")
	m.Counter("packets_total", "Frames handled, by path.", stats.WorkerPackets, "path", "workers")
	m.Counter("decisions_total", "Frames that missed the flow table.", stats.Decisions)
	m.Counter("flow_evictions_total", "Entries that made room for others.", stats.Evictions)
	m.Gauge("flows", "Entries in the flow table.", stats.Flows)
	m.Gauge("flow_capacity", "Size of the flow table.", stats.Capacity)
	m.Gauge("blocked_hosts", "Entries in the blocked-host table.", stats.BlockedHosts)
	m.Gauge("missing_buffers", "Frame buffers that nothing accounts for.", stats.MissingBuffers)
	for reason, n := range stats.Drops {
		m.Counter("drops_total", "Frames dropped, by reason.", n, "reason", reason)
	}
	for _, collect := range s.collectors {
		collect(m)
	}
}
