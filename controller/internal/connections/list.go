package connections

import (
	"cmp"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"

	"github.com/weirswitch/weir/controller/api"
	"github.com/weirswitch/weir/controller/internal/hosts"
	"github.com/weirswitch/weir/controller/internal/policy"
)

// List describes up to limit of the connections.
func (t *Table) List(limit int) []api.Connection {
	r, list := t.Judge.Registry, []api.Connection{}
	for _, c := range t.byRequest {
		if len(list) == limit {
			break
		}
		row := api.Connection{
			From: c.Name(Request), To: c.Name(Reply), Type: c.Type, Proto: c.Proto,
			Src: netip.AddrPortFrom(c.SrcAddr(), c.SrcPort), Dst: netip.AddrPortFrom(c.DstAddr(), c.DstPort), Action: c.Verdict.Action.String(),
		}
		if c.Verdict.Rule != nil {
			row.Rule = strings.TrimPrefix(c.Verdict.Rule.At.String(), filepath.Dir(r.Path(r.Policy))+"/")
		}
		for _, h := range c.Hops[Request] {
			for s := range t.Map.Switches(&h, false) {
				if !h.Spare {
					row.Path = append(row.Path, s.Name)
				}
			}
		}
		list = append(list, row)
	}
	slices.SortFunc(list, func(a, b api.Connection) int { return cmp.Or(a.Src.Compare(b.Src), a.Dst.Compare(b.Dst)) })
	return list
}

// WouldRevoke counts the connections that another policy would close.
func (t *Table) WouldRevoke(p *policy.Policy) (revoked int) {
	judge, twins := *t.Judge, map[*hosts.Host]*hosts.Host{}
	judge.Policy = p
	twin := func(h *hosts.Host) *hosts.Host {
		if twins[h] == nil {
			twins[h] = judge.Hosts.Under(h, p)
		}
		return twins[h]
	}
	for _, c := range t.byRequest {
		if r := judge.Decide(&c.Tuple, twin(c.Senders[Request]), twin(c.Senders[Reply])); !r.Same(c.Verdict) {
			revoked++
		}
	}
	return revoked
}
