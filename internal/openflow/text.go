package openflow

import (
	"cmp"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/weirswitch/weir/internal/flow"
)

func actionWords(list []flow.Action) (words []string) {
	for _, a := range list {
		switch port := flow.Port(a.Arg); {
		case a.Op != flow.OpOutput || port < flow.PortIn:
			words = append(words, a.String())
		case port == flow.PortController:
			words = append(words, fmt.Sprintf("CONTROLLER:%d", a.Len))
		default:
			words = append(words, strings.ToUpper(port.String()))
		}
	}
	return words
}

func orDrop(words []string) string { return cmp.Or(strings.Join(words, ","), "drop") }

// String writes the instructions as ovs-ofctl does after "actions=".
func (in Instructions) String() string {
	var words []string
	if in.Meter != 0 {
		words = append(words, fmt.Sprintf("meter:%d", in.Meter))
	}
	words = append(words, actionWords(in.Apply)...)
	if in.Clear {
		words = append(words, "clear_actions")
	}
	if in.Write != nil {
		words = append(words, "write_actions("+orDrop(actionWords(in.Write))+")")
	}
	if in.MetadataMask == math.MaxUint64 {
		words = append(words, fmt.Sprintf("write_metadata:%#x", in.Metadata))
	} else if in.MetadataMask != 0 {
		words = append(words, fmt.Sprintf("write_metadata:%#x/%#x", in.Metadata, in.MetadataMask))
	}
	if in.Goto != 0 {
		words = append(words, fmt.Sprintf("goto_table:%d", in.Goto))
	}
	return orDrop(words)
}

func (t GroupType) String() string {
	if t > GroupFailover {
		return strconv.Itoa(int(t))
	}
	return [...]string{"all", "select", "indirect", "ff"}[t]
}

// String writes the group as ovs-ofctl does.
func (g Group) String() string {
	text := fmt.Appendf(nil, "group_id=%d,type=%v", g.ID, g.Type)
	for _, b := range g.Buckets {
		text = append(text, ",bucket="...)
		if g.Type == GroupSelect && b.Weight != 1 {
			text = fmt.Appendf(text, "weight:%d,", b.Weight)
		}
		if b.WatchPort != flow.PortAny {
			text = fmt.Appendf(text, "watch_port:%v,", b.WatchPort)
		}
		if b.WatchGroup != AnyGroup {
			text = fmt.Appendf(text, "watch_group:%d,", b.WatchGroup)
		}
		text = append(text, "actions="+orDrop(actionWords(b.Actions))...)
	}
	return string(text)
}

// String writes the meter as ovs-ofctl does, on one line.
func (m Meter) String() string {
	text := fmt.Appendf(nil, "meter=%d", m.ID)
	if m.ID == ControllerMeter {
		text = []byte("meter=controller")
	}
	for bit, name := range [...]string{" kbps", " pktps", " burst", " stats"} {
		if m.Flags&(1<<bit) != 0 {
			text = append(text, name...)
		}
	}
	text = append(text, " bands="...)
	for i, b := range m.Bands {
		text = fmt.Appendf(text, "%stype=%s rate=%d", choose(i > 0, " ", ""), choose(b.Type == BandRemark, "dscp_remark", "drop"), b.Rate)
		if m.Flags&MeterBurst != 0 {
			text = fmt.Appendf(text, " burst_size=%d", b.Burst)
		}
		if b.Type == BandRemark {
			text = fmt.Appendf(text, " prec_level=%d", b.Precedence)
		}
	}
	return string(text)
}
