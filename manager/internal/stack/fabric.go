package stack

import (
	"errors"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/metrics"
	"github.com/weirswitch/weir/switchcore/fabric"
)

// fabricMode is forwarding: fabric.
type fabricMode struct {
	*fabric.Core
	s     *Stack
	layer *meshLayer
}

func newFabric(s *Stack) *fabricMode {
	f := &fabricMode{s: s, layer: newMeshLayer(s, s.settings.RelayWeight)}
	s.update(func() { f.Core = fabric.New(s.cache, f.layer.mesh, fabric.Config{}) })
	return f
}

func (f *fabricMode) configure(s *Settings) {
	config := fabric.Config{Ageing: s.Ageing, AddressLimit: s.AddressLimit, Cache: s.LocationCache, Allow: s.AllowGroups, Ports: map[flow.Port]fabric.Port{}}
	for n, p := range s.Ports {
		config.Ports[n] = p.Fabric
	}
	f.Configure(config)
}

func (f *fabricMode) enter()                   { f.layer.start() }
func (f *fabricMode) leave()                   { f.layer.stop() }
func (*fabricMode) needs() needs               { return needs{unwrap: true, headroom: meshHeadroom} }
func (f *fabricMode) setLegs(legs []flow.Port) { f.layer.mesh.Ignore(legs) }
func (f *fabricMode) hosts() any               { return f.Hosts() }

// Fabric describes the fabric.
func (s *Stack) Fabric() (status fabric.Status, err error) {
	f, isFabric := s.forwarding.(*fabricMode)
	if !isFabric {
		return status, errors.New("this switch keeps no directory of hosts; start it with --forwarding fabric")
	}
	s.dp.Harvest()
	s.dp.Update(func() { status = f.Status() })
	return status, nil
}

func (f *fabricMode) collect(m metrics.Sink) {
	f.layer.collect(m)
	var status fabric.Status
	f.s.dp.Update(func() { status = f.Status() })
	counts := status.Directory
	m.Gauge("fabric_hosts", "Hosts on this switch.", status.Hosts)
	m.Gauge("fabric_records", "Locations and addresses that this switch keeps as a relay.", status.Records)
	m.Gauge("fabric_cached_locations", "Locations in the cache.", status.Cached)
	m.Gauge("fabric_barred_ports", "Ports that hear a switch which is no neighbor.", len(status.Barred))
	m.Counter("fabric_moves_total", "Hosts that went to another switch.", counts.Moved)
	m.Counter("fabric_cache_evictions_total", "Locations that a full cache gave up.", counts.Evicted)
	m.Counter("fabric_searches_total", "Probes that were broadcast for unknown hosts.", counts.Searches)
	const help = "Work on the directory of hosts that was dropped, by reason."
	m.Counter("fabric_directory_dropped_total", help, counts.Throttled, "reason", "search_rate")
	m.Counter("fabric_directory_dropped_total", help, counts.Malformed, "reason", "malformed")
	m.Counter("fabric_directory_dropped_total", help, counts.Overflowed, "reason", "table_full")
}
