package ofdpa

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/openflow"
)

// patternVariable names the file with Broadcom's table type pattern for OF-DPA
// 2.02, which is not ours to ship.
const patternVariable = "WEIR_OFDPA_PATTERN"

// A node is an instruction or action of the pattern or of a message, or a choice among some.
type node struct {
	Instruction, Action, Field, Table, Port string
	Group                                   string `json:"group_id"`
	Actions, All                            []node
	ZeroOrOne                               []node `json:"zero_or_one"`
	ZeroOrMore                              []node `json:"zero_or_more"`
	ExactlyOne                              []node `json:"exactly_one"`
}

type matchRule struct {
	Field       string
	Value, Mask any
	Type        string `json:"match_type"`
}

type pattern struct {
	Numbers []struct {
		Name   string
		Number openflow.TableID
	} `json:"table_map"`
	Tables []struct {
		Name  string
		Types json.RawMessage `json:"flow_mod_types"`
	} `json:"flow_tables"`
	Groups []struct {
		Name    string
		Type    string          `json:"group_type"`
		Buckets json.RawMessage `json:"bucket_types"`
	} `json:"group_entry_types"`
}

// loadPattern returns nil if no file is named.
func loadPattern(t *testing.T) (p *pattern) {
	file := os.Getenv(patternVariable)
	if file == "" {
		t.Log("messages are not compared with the table pattern: set", patternVariable)
		return nil
	}
	text, err := os.ReadFile(file)
	must(t, err)
	must(t, json.Unmarshal(text, &p))
	return p
}

var (
	matchNames = map[flow.Field]string{
		flow.InPort: "IN_PORT", flow.EthDst: "ETH_DST", flow.EthSrc: "ETH_SRC", flow.EthType: "ETH_TYPE", flow.VLANID: "VLAN_VID",
		flow.VLANClass: "VLAN_PCP", flow.DSCP: "IP_DSCP", flow.IPProto: "IP_PROTO", flow.IPv4Src: "IPv4_SRC", flow.IPv4Dst: "IPv4_DST",
		flow.IPv6Src: "IPv6_SRC", flow.IPv6Dst: "IPv6_DST", flow.TCPSrc: "TCP_SRC", flow.TCPDst: "TCP_DST", flow.UDPSrc: "UDP_SRC",
		flow.UDPDst: "UDP_DST", flow.SCTPSrc: "SCTP_SRC", flow.SCTPDst: "SCTP_DST", flow.ICMPType: "ICMPV4_TYPE",
		flow.ICMPCode: "ICMPV4_CODE", flow.ICMPv6Type: "ICMPV6_TYPE", flow.ICMPv6Code: "ICMPV6_CODE",
	}
	setNames   = map[flow.Field]string{flow.EthDst: "MAC_DST", flow.EthSrc: "MAC_SRC", flow.VLANID: "VLAN_ID", flow.VLANClass: "VLAN_PCP"}
	groupNames = map[uint32]string{0: "L2 Interface", 1: "L2 Rewrite"}
)

func actionNodes(actions []flow.Action) (nodes []node) {
	for _, a := range actions {
		n := node{Action: a.String()}
		switch a.Op {
		case flow.OpOutput:
			if n = (node{Action: "OUTPUT", Port: "<pport_no>"}); flow.Port(a.Arg) > flow.MaxPort {
				n.Port = strings.ToUpper(flow.Port(a.Arg).String())
			}
		case flow.OpGroup:
			n = node{Action: "GROUP", Group: "<" + groupNames[a.Arg>>28] + ">"}
		case flow.OpSetField:
			n = node{Action: "SET_FIELD", Field: setNames[a.Field]}
		case flow.OpPushVLAN:
			n.Action = "PUSH_VLAN"
		case flow.OpPopVLAN:
			n.Action = "POP_VLAN"
		}
		nodes = append(nodes, n)
	}
	return nodes
}

// take removes from got what the wanted nodes account for.
func take(want, got []node) (rest []node, ok bool) {
	for _, w := range want {
		if got, ok = w.take(got); !ok {
			return nil, false
		}
	}
	return got, true
}

func allows(want, got []node) bool {
	rest, ok := take(want, got)
	return ok && len(rest) == 0
}

func (w *node) take(got []node) ([]node, bool) {
	if w.All != nil {
		return take(w.All, got)
	}
	if choices := slices.Concat(w.ZeroOrOne, w.ZeroOrMore, w.ExactlyOne); choices != nil {
		for _, choice := range choices {
			if rest, ok := choice.take(got); ok && len(rest) < len(got) {
				if w.ZeroOrMore != nil {
					return w.take(rest)
				}
				return rest, true
			}
		}
		return got, w.ExactlyOne == nil
	}
	for i, g := range got {
		if g.Instruction == w.Instruction && g.Action == w.Action && g.Field == w.Field && g.Table == w.Table && g.Port == w.Port &&
			g.Group == w.Group && allows(w.Actions, g.Actions) {
			return slices.Delete(slices.Clone(got), i, i+1), true
		}
	}
	return got, w.Actions != nil && allows(w.Actions, nil) // an instruction without actions may be left out
}

func matches(rules []matchRule, m *flow.Match) bool {
	fields := map[string]flow.Field{}
	for f := range m.Fields() {
		fields[matchNames[f]] = f
	}
	for _, r := range rules {
		name := strings.TrimSpace(r.Field)
		f, there := fields[name]
		delete(fields, name)
		if !there {
			if r.Type == "exact" || r.Mask != nil {
				return false
			}
			continue
		}
		value, notConstant := strconv.ParseUint(fmt.Sprint(r.Value), 0, 64)
		switch {
		case r.Type != "mask" && !m.Mask.Full(f),
			r.Mask != nil && fmt.Sprintf("%#x", m.Mask.Get(f)) != r.Mask,
			notConstant == nil && m.Key.Get(f) != value,
			r.Value == "<vid>|0x1000" && m.Key.Get(f) <= flow.VLANPresent,
			r.Value == "<l4_port>" && m.Key.Get(f) == 0:
			return false
		}
	}
	return len(fields) == 0
}

func (p *pattern) tableName(id openflow.TableID) string {
	for _, t := range p.Numbers {
		if t.Number == id {
			return t.Name
		}
	}
	return ""
}

func (p *pattern) allowsFlow(m *openflow.FlowMod) bool {
	var got []node
	add := func(there bool, n node) {
		if there {
			got = append(got, n)
		}
	}
	in := &m.Instructions
	add(in.Meter != 0, node{Instruction: "METER"})
	add(in.MetadataMask != 0, node{Instruction: "WRITE_METADATA"})
	add(in.Clear, node{Instruction: "CLEAR_ACTIONS"})
	add(in.Goto != 0, node{Instruction: "GOTO_TABLE", Table: p.tableName(in.Goto)})
	add(in.Apply != nil, node{Instruction: "APPLY_ACTIONS", Actions: actionNodes(in.Apply)})
	add(in.Write != nil, node{Instruction: "WRITE_ACTIONS", Actions: actionNodes(in.Write)})
	for _, table := range p.Tables {
		var types []struct {
			Match        []matchRule `json:"match_set"`
			Instructions []node      `json:"instruction_set"`
		}
		if table.Name != p.tableName(m.Table) {
			continue
		}
		_ = json.Unmarshal(table.Types, &types) // some types that we do not use have another shape
		for _, kind := range types {
			if m.Command >= openflow.FlowDelete || matches(kind.Match, &m.Match) && allows(kind.Instructions, got) {
				return true
			}
		}
	}
	return false
}

func (p *pattern) allowsGroup(m *openflow.GroupMod, keepsVLAN bool) bool {
	if len(m.Buckets) != 1 {
		return m.Command == openflow.Delete
	}
	actions := m.Buckets[0].Actions
	got := actionNodes(actions)
	if keepsVLAN {
		got = append(got, node{Action: "SET_FIELD", Field: "$ALLOW_VLAN_TRANSLATION"})
	}
	if m.ID>>28 == 0 && !slices.Contains(actions, flow.Output(flow.Port(m.ID&0xffff))) { // the naming convention
		return false
	}
	for _, g := range p.Groups {
		var buckets []struct {
			Actions []node `json:"action_set"`
		}
		if g.Name == groupNames[uint32(m.ID>>28)] && json.Unmarshal(g.Buckets, &buckets) == nil {
			return g.Type == "INDIRECT" && m.Type == openflow.GroupIndirect && allows(buckets[0].Actions, got)
		}
	}
	return false
}

// standard takes Broadcom's own action off a message, for those that lack it.
func standard(m openflow.Message) (_ openflow.Message, had bool) {
	const action = "\x00\x19\x00\x10" + "\xff\xff\x30\x05" + "\x00\x00\x10\x18" + "\x00\x00\x00\x00"
	m, had = bytes.CutSuffix(bytes.Clone(m), []byte(action))
	if had {
		for _, at := range []int{2, 16} {
			binary.BigEndian.PutUint16(m[at:], binary.BigEndian.Uint16(m[at:])-uint16(len(action)))
		}
	}
	return m, had
}

// admits judges a message to the switch. Without a pattern, it only has to decode.
func (p *pattern) admits(m openflow.Message) bool {
	if m.Type() == openflow.TypeHello {
		return true
	}
	m, keepsVLAN := standard(m)
	request, err := openflow.DecodeRequest(m)
	switch r := request.(type) {
	case *openflow.FlowMod:
		return p == nil || p.allowsFlow(r)
	case *openflow.GroupMod:
		return p == nil || p.allowsGroup(r, keepsVLAN)
	}
	return err == nil
}

func TestPatternCheckRefusesWhatThePatternLacks(t *testing.T) {
	p := loadPattern(t)
	on := func() *flow.Match { return new(flow.Match).With(flow.InPort, 1) }
	output := []flow.Action{flow.Output(2)}
	for name, m := range map[string]openflow.Appender{
		"direct output":        entry(aclTable, 2, 0, on(), openflow.Instructions{Apply: output}),
		"metadata":             entry(aclTable, 2, 0, on().With(flow.Metadata, 1), openflow.Instructions{Clear: true}),
		"no VLAN assigned":     entry(vlanTable, 3, 0, on().With(flow.VLANID, 0), openflow.Instructions{Goto: terminationTable}),
		"no translation field": addGroup(1<<16|2, output),
	} {
		if admitted := p.admits(m.Append(nil, 1)); admitted != (p == nil) {
			t.Errorf("%s: admitted is %v", name, admitted)
		}
	}
}
