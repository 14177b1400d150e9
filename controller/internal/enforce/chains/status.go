package chains

import (
	"cmp"
	"maps"
	"slices"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/enforce"
	"github.com/weirswitch/weir/internal/chain"
	"github.com/weirswitch/weir/internal/metrics"
)

func (m *mode) status() api.Chains {
	ch := &m.rollout
	plan := cmp.Or(ch.Active, &chain.Plan{})
	all := api.Chains{
		Version: plan.Version, Updating: ch.Updating(), Waiting: append([]string{}, ch.Waiting()...),
		Refusals: map[string]string{}, Chains: []api.Chain{}, Boxes: []api.Middlebox{}, Faults: map[string]string{},
	}
	maps.Copy(all.Faults, m.faults)
	for name, r := range m.reports {
		if r.Refusal != "" {
			all.Refusals[name] = r.Refusal
		}
	}
	instances := map[string][]string{}
	for _, name := range slices.Sorted(maps.Keys(plan.Boxes)) {
		b := plan.Boxes[name]
		kind := chain.TypeOf(name, b)
		instances[kind] = append(instances[kind], name)
		all.Boxes = append(all.Boxes, api.Middlebox{Name: name, Type: kind, At: b.Legs, State: b.State(m.faults[name] != "", slices.Contains(plan.Idle, name))})
	}
	for _, name := range slices.Sorted(maps.Keys(plan.Chains)) {
		each := plan.Chains[name]
		row := api.Chain{Name: name, From: each.Start(), Selector: each.Describe(), Hops: []api.Hop{}}
		for _, kind := range each.Via {
			row.Hops = append(row.Hops, api.Hop{Type: kind, Instances: instances[kind]})
		}
		all.Chains = append(all.Chains, row)
	}
	return all
}

func (m *mode) Collect(sink metrics.Sink) {
	all := m.status()
	sink.Gauge("controller_chain_version", "Version of the chains in force.", int(all.Version))
	sink.Gauge("controller_chain_waiting", "Switches that have not confirmed the chains.", len(all.Waiting))
	for _, b := range all.Boxes {
		sink.Flag("controller_middlebox_up", "Whether an instance is alive.", b.State != "dead", "middlebox", b.Name)
	}
}

func (m *mode) Boxes() []api.Box {
	list, all := []api.Box{}, m.status()
	for _, b := range all.Boxes {
		fault := all.Faults[b.Name]
		list = append(list, api.Box{Name: b.Name, Kind: "chain", Type: b.Type, Healthy: fault == "", State: b.State, Fault: fault, At: enforce.Ends(m.Sessions, b.At)})
	}
	return list
}
