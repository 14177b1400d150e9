package agent

import (
	"fmt"
	"slices"

	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/version"
	"github.com/weirswitch/weir/switchcore/pipeline"
)

// rulesPerTurn is the most rules to describe in one turn at the datapath's lock.
const rulesPerTurn = 512

func everyRule() *openflow.Filter {
	return &openflow.Filter{Table: openflow.AllTables, OutGroup: openflow.AnyGroup}
}

func (c *Conn) multipart(xid uint32, m *openflow.Request) (err error) {
	a, p := c.agent, c.agent.pipeline
	switch m.Kind {
	case openflow.KindFlows, openflow.KindAggregate, openflow.KindTables, openflow.KindPortStats, openflow.KindGroupStats, openflow.KindMeterStats:
		a.dp.Harvest()
	}
	parts := openflow.NewParts(m.Kind, xid, func(part openflow.Message) {
		c.replies.copy(part)
		c.heard.Store(true) // it takes what we send, and its echo reply may wait behind requests
	})
	switch m.Kind {
	case openflow.KindDesc:
		id := fmt.Sprintf("%016x", a.config.DatapathID)
		parts.Add(&openflow.Desc{Maker: "The Weir project", Hardware: "Weir", Software: version.String(), Serial: id, Datapath: id})
	case openflow.KindFlows:
		err = a.eachRule(&m.Filter, func(s *openflow.FlowStats) { parts.Add(s) })
	case openflow.KindAggregate:
		var sum openflow.Aggregate
		err = a.eachRule(&m.Filter, func(s *openflow.FlowStats) {
			sum.Flows, sum.Packets, sum.Bytes = sum.Flows+1, total(sum.Packets, s.Packets), total(sum.Bytes, s.Bytes)
		})
		parts.Add(&sum)
	case openflow.KindTables:
		addAll(a, parts, p.Tables)
	case openflow.KindGroups:
		addAll(a, parts, p.Groups)
	case openflow.KindGroupStats:
		addAll(a, parts, func() []openflow.GroupStats { return p.GroupStats(openflow.GroupID(m.ID)) })
	case openflow.KindMeters:
		addAll(a, parts, func() []openflow.Meter { return p.Meters(openflow.MeterID(m.ID)) })
	case openflow.KindMeterStats:
		addAll(a, parts, func() []openflow.MeterStats { return p.MeterStats(openflow.MeterID(m.ID)) })
	case openflow.KindGroupFeatures:
		parts.Add(&openflow.GroupFeatures{MaxGroups: pipeline.MaxGroups})
	case openflow.KindMeterFeatures:
		parts.Add(&openflow.MeterFeatures{MaxMeters: pipeline.MaxMeters, MaxBands: pipeline.MaxBands})
	case openflow.KindTableFeatures:
		for table := range openflow.TableID(openflow.Tables) {
			parts.Add(&openflow.TableFeatures{Table: table, MaxRules: pipeline.MaxRules, Settable: pipeline.Settable})
		}
	default:
		err = a.addPorts(parts, m)
	}
	if err == nil {
		parts.End()
	}
	return err
}

func total(sum, n uint64) uint64 {
	if sum == openflow.Unknown || n == openflow.Unknown {
		return openflow.Unknown
	}
	return sum + n
}

// addAll reads a list under the datapath's lock, and sends it outside.
func addAll[T any, P interface {
	*T
	openflow.Entry
}](a *Agent, parts *openflow.Parts, read func() []T) {
	var list []T
	a.dp.Update(func() { list = read() })
	for i := range list {
		parts.Add(P(&list[i]))
	}
}

// eachRule calls f outside the datapath's lock, with a value that it must not keep.
func (a *Agent) eachRule(filter *openflow.Filter, f func(*openflow.FlowStats)) (err error) {
	var rules []*pipeline.Rule
	a.dp.Update(func() { rules, err = a.pipeline.Flows(filter) })
	stats := make([]openflow.FlowStats, min(len(rules), rulesPerTurn))
	for turn := range slices.Chunk(rules, rulesPerTurn) {
		a.dp.Update(func() {
			now := a.dp.Cache().Now()
			for i, r := range turn {
				stats[i] = r.Stats(now)
			}
		})
		for i := range turn {
			f(&stats[i])
		}
	}
	return err
}

// Rules calls f for every rule, with a value that it must not keep.
func (a *Agent) Rules(f func(*openflow.FlowStats)) error {
	a.dp.Harvest()
	return a.eachRule(everyRule(), f)
}
