package policycore

import (
	"cmp"
	"maps"
	"slices"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/chain"
	"github.com/weirswitch/weir/internal/middlebox"
	"github.com/weirswitch/weir/internal/packet"
)

// counter names a count of frames: those that start on a chain, or those for a box.
type counter struct {
	chain, box        string
	reply, redirected bool
}

func (c *Core) count(q *datapath.Query, k counter) {
	if c.counts[k] == nil {
		c.counts[k] = new(datapath.Account)
	}
	q.Use(c.counts[k])
}

func (c *Core) frames(k counter) uint64 {
	a := c.counts[k]
	if a == nil {
		return 0
	}
	c.cache.Collect(a)
	return a.Packets
}

// Status is what `weir show chains` prints. Counts are of frames on this switch.
type Status struct {
	Version  uint64        `json:"version"`
	Prepared uint64        `json:"prepared,omitempty"`
	Chains   []ChainStatus `json:"chains"`
	Boxes    []BoxStatus   `json:"middleboxes"`
	// Pinned is the entries in the tables of flows, and Unpinned how often one was full.
	Pinned   int    `json:"pinned"`
	Unpinned uint64 `json:"unpinned"`
}

// ChainStatus describes a chain, and counts the frames that started on it here.
type ChainStatus struct {
	Name     string      `json:"name"`
	From     string      `json:"from"`
	Selector string      `json:"selector"`
	Hops     []HopStatus `json:"hops"`
	Requests uint64      `json:"requests"`
	Replies  uint64      `json:"replies"`
}

// HopStatus is a type and its instances.
type HopStatus struct {
	Type      string   `json:"type"`
	Instances []string `json:"instances"`
}

// BoxStatus describes an instance.
type BoxStatus struct {
	Name       string            `json:"name"`
	Type       string            `json:"type"`
	At         []middlebox.Place `json:"at"`
	Address    packet.MAC        `json:"address"`
	State      string            `json:"state"` // dead, idle, draining, standby or alive
	Frames     uint64            `json:"frames"`
	Redirected uint64            `json:"redirected"`
}

// Status describes the chains in force.
func (c *Core) Status() Status {
	plan := cmp.Or(c.order.Active, &chain.Plan{})
	s := Status{
		Version: plan.Version, Prepared: cmp.Or(c.order.Prepared, &chain.Plan{}).Version, Chains: []ChainStatus{}, Boxes: []BoxStatus{},
		Pinned: len(c.forward.flows) + len(c.reverse.flows), Unpinned: c.forward.refused + c.reverse.refused,
	}
	for _, name := range slices.Sorted(maps.Keys(plan.Chains)) {
		ch := plan.Chains[name]
		row := ChainStatus{
			Name: name, From: ch.Start(), Selector: ch.Describe(), Hops: []HopStatus{},
			Requests: c.frames(counter{chain: name}), Replies: c.frames(counter{chain: name, reply: true}),
		}
		for _, t := range ch.Via {
			hop := HopStatus{t, []string{}}
			for _, b := range c.steering.types[t] {
				hop.Instances = append(hop.Instances, b.name)
			}
			row.Hops = append(row.Hops, hop)
		}
		s.Chains = append(s.Chains, row)
	}
	for _, name := range slices.Sorted(maps.Keys(plan.Boxes)) {
		b := c.steering.boxes[name]
		s.Boxes = append(s.Boxes, BoxStatus{name, b.kind, b.Legs, b.legs[0].address, b.State(!c.alive(b), b.idle), c.frames(counter{box: name}), c.frames(counter{box: name, redirected: true})})
	}
	return s
}
