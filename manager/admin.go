package manager

import (
	"errors"
	"fmt"
	"regexp"
	"slices"

	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/rpc"
	"github.com/weirswitch/weir/internal/statedir"
	"github.com/weirswitch/weir/internal/textfile"
	"github.com/weirswitch/weir/manager/ports"
	"github.com/weirswitch/weir/switchcore/authority"
	"github.com/weirswitch/weir/switchcore/fabric"
	"github.com/weirswitch/weir/switchcore/learning"
	"github.com/weirswitch/weir/switchcore/sane"
)

// The calls of the admin socket.
const (
	ShowPorts rpc.Route[rpc.None, []PortInfo]       = "ports"
	ShowStats rpc.Route[rpc.None, datapath.Stats]   = "stats"
	ShowFlows rpc.Route[rpc.None, []datapath.Flow]  = "flows"
	showHosts rpc.Route[rpc.None, []learning.Host]  = "hosts"
	AddPort   rpc.Route[string, flow.Port]          = "port/add"
	DelPort   rpc.Route[string, rpc.None]           = "port/del"
	Trace     rpc.Route[TraceQuery, datapath.Trace] = "trace"
	Capture   rpc.Route[CaptureQuery, rpc.Stream]   = "capture"

	showAuthority    rpc.Route[rpc.None, authority.Status] = "authority"
	showCapabilities rpc.Route[rpc.None, sane.Status]      = "capabilities"
)

// maxListed is the most flow-table entries in one answer.
const maxListed = 200_000

// PortInfo is a port's state and counts.
type PortInfo struct {
	ports.Status
	datapath.PortStats
}

// TraceQuery describes a frame by its fields, and may give its bytes too.
type TraceQuery struct {
	Fields string `json:"fields"`
	Frame  []byte `json:"frame"`
}

// show answers a route with what f reads under the datapath's lock.
func show[Out any](s *Switch, route rpc.Route[rpc.None, Out], f func() Out) {
	rpc.Handle(&s.admin, route, func(rpc.None) (out Out, _ error) {
		s.datapath.Harvest()
		s.datapath.Update(func() { out = f() })
		return out, nil
	})
}

func (s *Switch) startAdmin() error {
	a := &s.admin
	rpc.Handle(a, ShowPorts, func(rpc.None) ([]PortInfo, error) { return s.portInfo(), nil })
	rpc.Handle(a, ShowStats, func(rpc.None) (datapath.Stats, error) { return s.datapath.Stats(), nil })
	rpc.Handle(a, ShowFlows, func(rpc.None) ([]datapath.Flow, error) { return s.datapath.Flows(maxListed), nil })
	rpc.Handle(a, AddPort, s.addPort)
	rpc.Handle(a, DelPort, s.delPort)
	rpc.Handle(a, Trace, s.trace)
	rpc.HandleStream(a, Capture, s.capture)
	rpc.Handle(a, ShowNeighbors, s.neighborhood)
	rpc.Handle(a, ShowTree, s.trees)
	rpc.Handle(a, ShowSTP, s.stp)
	rpc.Handle(a, showChains, s.chains)
	rpc.Handle(a, rpc.Route[rpc.None, any](showHosts), func(rpc.None) (any, error) { return s.stack.Hosts(), nil })
	rpc.Handle(a, ShowFabric, func(rpc.None) (fabric.Status, error) { return s.stack.Fabric() })
	rpc.Handle(a, showAuthority, func(rpc.None) (authority.Status, error) { return s.stack.Authority() })
	rpc.Handle(a, showCapabilities, func(rpc.None) (sane.Status, error) { return s.stack.Capabilities() })
	s.closers = append(s.closers, a.Close)
	return a.Listen(string(statedir.Socket(s.config.StateDir)))
}

func (s *Switch) portInfo() []PortInfo {
	s.datapath.Harvest()
	counts := map[flow.Port]datapath.PortStats{}
	for _, p := range s.datapath.Ports() {
		counts[p.Number] = p
	}
	list := []PortInfo{}
	for _, status := range s.ports.List() {
		list = append(list, PortInfo{status, counts[status.Number]})
	}
	return list
}

// port finds a port by its name, its interface's name or its number.
func (s *Switch) port(name string) (ports.Status, error) {
	var names []string
	list := s.ports.List()
	for _, p := range list {
		names = append(names, p.Name)
		if p.Name == name {
			return p, nil
		}
	}
	if i := slices.IndexFunc(list, func(p ports.Status) bool { return p.Interface == name && p.Present || p.Number.String() == name }); i >= 0 {
		return list[i], nil
	}
	return ports.Status{}, fmt.Errorf("this switch has no port %q%s", name, textfile.Suggest(name, slices.Values(names)))
}

var inPort = regexp.MustCompile(`\bin_port=([^,\s]+)`)

func (s *Switch) trace(query TraceQuery) (t datapath.Trace, err error) {
	named := inPort.FindStringSubmatch(query.Fields)
	if named == nil {
		return t, errors.New("say where the frame arrives, as in in_port=1 or in_port=eth1")
	}
	p, err := s.port(named[1])
	if err != nil {
		return t, err
	}
	// Without addresses given, it is a frame between two stations.
	m, err := flow.ParseMatch("eth_src=02:00:00:00:00:01,eth_dst=02:00:00:00:00:02," + inPort.ReplaceAllString(query.Fields, ""))
	if err != nil {
		return t, err
	}
	if query.Frame == nil {
		query.Frame = m.Key.Example()
	}
	return s.datapath.Trace(p.Number, query.Frame)
}
