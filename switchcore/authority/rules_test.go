package authority

import (
	"encoding/binary"
	"testing"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/wildcard"
)

func TestACacheRuleIsTakenOnlyFromItsPartitionsAuthority(t *testing.T) {
	first, second := packet.MAC{6, 5: 1}, packet.MAC{6, 5: 2}
	low, high := control.FlowSpace(), control.FlowSpace()
	low.Hi[control.SrcClass], high.Lo[control.SrcClass] = 9, 10
	for name, c := range map[string]struct {
		from  packet.MAC
		edit  func(*rulesMessage)
		taken bool
	}{
		"from its authority":       {first, func(*rulesMessage) {}, true},
		"from another's authority": {second, func(*rulesMessage) {}, false},
		"from any switch":          {packet.MAC{6, 5: 3}, func(*rulesMessage) {}, false},
		"beyond its partition":     {first, func(m *rulesMessage) { m.Rules[control.Access].Hi[control.SrcClass] = 10 }, false},
		"with an unknown action":   {first, func(m *rulesMessage) { m.Rules[control.Access].Action = control.Allow + 1 }, false},
		"with an unknown line":     {first, func(m *rulesMessage) { m.Rules[control.Measurement].Action = 1 }, false},
		"in no partition": {first, func(m *rulesMessage) {
			r := &m.Rules[control.Access]
			r.Lo[control.DstPort], r.Hi[control.DstPort] = 1<<16, 1<<16
		}, false},
		"for no flow":           {first, func(m *rulesMessage) { m.Rules[control.Access].Lo[control.DstPort] = 1 }, false},
		"of another generation": {first, func(m *rulesMessage) { m.Generation++ }, false},
		"of another version":    {first, func(m *rulesMessage) { m.Version++ }, false},
	} {
		g, err := newGeneration(&control.Generation{ID: 1, Lines: []string{"p:1"}, Parts: []control.Part{
			{Box: low, Authorities: []packet.MAC{first}}, {Box: high, Authorities: []packet.MAC{second}},
		}}, (&Core{lines: map[string]*datapath.Account{}}).line)
		if err != nil {
			t.Fatal(err)
		}
		m := rulesMessage{Version: messageVersion, Generation: 1}
		m.Rules[control.Access].Action = control.Allow
		c.edit(&m)
		payload, _ := binary.Append(nil, binary.BigEndian, &m)
		core := &Core{generations: []*generation{g}}
		core.takeRules(c.from, payload)
		if _, taken := g.recall(new(wildcard.Point)); taken != c.taken || taken == (core.counts.RulesRefused > 0) {
			t.Errorf("%s: taken %t, with %d refusals", name, taken, core.counts.RulesRefused)
		}
	}
}
