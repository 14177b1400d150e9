package simulation

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"

	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/datapath"
	"github.com/weirswitch/weir/internal/capability"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/identity"
	"github.com/weirswitch/weir/internal/openflow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/switchcore/authority"
	"github.com/weirswitch/weir/switchcore/fabric/mesh"
	"github.com/weirswitch/weir/switchcore/pipeline"
	"github.com/weirswitch/weir/switchcore/sane"
)

// node is a switch.
type node struct {
	*world
	index   int
	revoked bool
	// released makes it like the first release: it cannot match flow.Opens, and keeps a port to a revoked switch up.
	released bool

	sim      *datapath.Simulator
	pipeline *pipeline.Pipeline
	mux      control.Mux[*link]
	// face tells the core that a neighbor has come or gone, and gossip gives it a neighbor's message.
	face      func(peer mesh.Peer, up bool)
	gossip    func(from mesh.Peer, payload []byte)
	up        map[flow.Port]bool
	neighbors map[flow.Port]mesh.Peer

	link  *link // nil while it is not connected
	links int
}

// link is a session with the controller. Packet-ins have a stream of their own.
type link struct {
	conn               *session.Conn
	down, main, misses queue
	parts              control.Assembler
	issuer             *sane.Controller
	closed             bool
}

func (n *node) name() string   { return fmt.Sprint("s", n.index) }
func (n *node) id() packet.MAC { return packet.MAC{6, 0, 0, 0, 0, byte(n.index + 1)} }

// boot starts the switch, or starts it again with nothing remembered.
func (n *node) boot() {
	if n.sim != nil {
		n.disconnect()
		n.sim.Close()
		for port := range n.neighbors { // which lose sight of it
			far, _ := farEnd(place{n.index, port})
			n.nodes[far.node].setNeighbor(far.port, false)
		}
	}
	var err error
	n.sim, err = datapath.NewSimulator(512)
	n.must(err)
	n.sim.Tick(n.now)
	n.up, n.neighbors, n.mux = map[flow.Port]bool{}, map[flow.Port]mesh.Peer{}, control.Mux[*link]{}
	n.face, n.gossip = func(mesh.Peer, bool) {}, nil
	n.sim.Cache().Enable(datapath.Features{Fragments: true})
	n.pipeline = pipeline.New(n.sim.Cache(), pipeline.Config{
		PacketIn: func(m *openflow.PacketIn) bool { n.send(m, 0); return true },
		Removed:  func(m *openflow.FlowRemoved) { n.send(m, 0) },
	})
	n.sim.SetCore(map[registry.Mode]func() datapath.Core{
		registry.Flows: func() datapath.Core { return n.pipeline }, registry.Authority: n.authorityCore, registry.Capabilities: n.saneCore,
	}[n.mode]())
}

// tell sends a message to a neighbor, which is lost if the cable is cut meanwhile.
func (n *node) tell(port flow.Port, payload []byte) {
	far, _ := farEnd(place{n.index, port})
	n.frames.add(func() {
		if to := n.nodes[far.node]; to.neighbors[far.port] != (mesh.Peer{}) {
			to.gossip(to.neighbors[far.port], payload)
			to.emit(to.sim.Drain())
		}
	})
}

func (n *node) authorityCore() datapath.Core {
	m := mesh.New(n.sim.Cache(), mesh.Config{ID: n.id(), Sequence: uint64(n.now), Send: func(to mesh.Peer, payload []byte) { n.tell(to.Port, payload) }})
	core := authority.New(n.sim.Cache(), m, n.pipeline)
	core.Turn(true)
	n.face, n.gossip = m.Link, m.Receive
	control.Handle(n.mux, control.AuthorityConfigs, func(_ *link, c control.AuthorityConfig) error { return core.Obey(&c) })
	return core
}

func (n *node) saneCore() datapath.Core {
	core := sane.New(n.sim.Cache(), n.pipeline, func(port flow.Port, r capability.Revocation) { n.tell(port, r[:]) })
	n.face = func(peer mesh.Peer, up bool) { core.Face(peer.Port, up) }
	n.gossip = func(_ mesh.Peer, signed []byte) { core.Revoke(signed) }
	control.Handle(n.mux, control.CapabilityTerms, func(l *link, t control.Terms) error { return core.Agree(l.issuer, t) })
	control.Handle(n.mux, control.CapabilityUpdates, func(_ *link, u control.CapabilityUpdate) error { return core.Obey(0, &u) })
	return core
}

// followPorts brings carriers and neighbors in line with the world.
func (n *node) followPorts() {
	ports := []flow.Port{30, 31}
	for _, h := range n.hosts[1:] {
		ports = append(ports, h.port())
	}
	for port := flow.Port(1); port <= 3; port++ {
		if _, cabled := farEnd(place{n.index, port}); cabled {
			ports = append(ports, port)
		}
	}
	for _, port := range ports {
		far, cabled := farEnd(place{n.index, port})
		up := !n.down[place{n.index, port}] && (!cabled || !n.nodes[far.node].revoked || n.released)
		if was, known := n.up[port]; was != up || !known {
			n.up[port] = up
			n.must(n.sim.SetPort(port, up))
			n.send(&openflow.PortStatus{Reason: openflow.PortModified, PortDesc: n.describe(port)}, 0)
		}
		if cabled {
			n.setNeighbor(port, up && !n.revoked && !n.nodes[far.node].revoked)
		}
	}
	n.emit(n.sim.Drain())
}

func (n *node) describe(port flow.Port) openflow.PortDesc {
	desc := openflow.PortDesc{Number: port}
	if !n.up[port] {
		desc.State = openflow.LinkDown
	}
	return desc
}

func (n *node) setNeighbor(port flow.Port, up bool) {
	far, _ := farEnd(place{n.index, port})
	peer := mesh.Peer{Port: port, ID: n.nodes[far.node].id(), PeerPort: far.port}
	if _, was := n.neighbors[port]; was == up {
		return
	}
	delete(n.neighbors, port)
	if up {
		n.neighbors[port] = peer
	}
	n.face(peer, up)
	n.report()
}

func (n *node) report() {
	r := control.Report{Replicas: []int{0}}
	for _, port := range slices.Sorted(maps.Keys(n.neighbors)) {
		peer := n.neighbors[port]
		r.Neighbors = append(r.Neighbors, control.Neighbor{Port: port, ID: peer.ID, Name: fmt.Sprint("s", peer.ID[5]-1), PeerPort: peer.PeerPort})
	}
	n.send(control.Reports.Of(r), 0)
}

func (n *node) connect() {
	if n.link != nil || n.revoked || n.controller == nil {
		return
	}
	n.links++
	l, secret := new(link), fmt.Sprint(n.index, n.links)
	key := func(replica control.Replica, epoch uint32) (*capability.Key, error) {
		sum := sha256.Sum256(fmt.Append(nil, secret, epoch))
		return capability.NewKey(int(replica), uint8(epoch), capability.Secret(sum[:len(capability.Secret{})]))
	}
	l.issuer = &sane.Controller{Key: func(epoch uint32) (*capability.Key, error) { return key(0, epoch) }, Send: func(m control.Message) {
		if n.link == l {
			n.send(m, 0)
		}
	}}
	var err error
	line := session.Line{Peer: identity.Peer{Name: n.name(), ID: n.id()}, Key: key, Close: func(string) { l.closed = true }}
	l.conn, err = n.controller.env.Sessions.Open(line, func(*session.Switch) error { return nil })
	n.must(err)
	n.link, n.queues = l, append(n.queues, &l.down, &l.main, &l.misses)
	n.report()
}

// disconnect loses what was under way.
func (n *node) disconnect() {
	if l := n.link; l != nil {
		n.link = nil
		n.queues = slices.DeleteFunc(n.queues, func(q *queue) bool { return q == &l.down || q == &l.main || q == &l.misses })
		l.conn.End(io.EOF)
	}
}

// send queues a message for the controller.
func (n *node) send(m openflow.Appender, xid uint32) {
	if n.link != nil {
		n.sendBytes(m.Append(nil, xid))
	}
}

func (n *node) sendBytes(messages []byte) {
	for l := n.link; len(messages) > 0; {
		m, stream := openflow.First(messages), &l.main
		if m.Type() == openflow.TypePacketIn {
			stream = &l.misses
		}
		stream.add(func() { n.must(l.conn.Receive(m)) })
		messages = messages[len(m):]
	}
}

// collect takes what the controller has written.
func (n *node) collect() {
	l := n.link
	if l == nil {
		return
	}
	if l.closed {
		n.Fatalf("the controller closed the session of %s", n.name())
	}
	for messages := l.conn.Take(nil); len(messages) > 0; {
		m := openflow.First(messages)
		l.down.add(func() {
			n.obey(l, m)
			n.emit(n.sim.Drain())
		})
		messages = messages[len(m):]
	}
}

func (n *node) obey(l *link, m openflow.Message) {
	if m.Type() == openflow.TypeHello {
		return
	}
	body, err := openflow.DecodeRequest(m)
	n.must(err)
	switch body := body.(type) {
	case openflow.Type:
		n.send(openflow.TypeBarrierReply, m.XID())
	case *openflow.FlowMod:
		if err = openflow.ErrBadField; !n.released || !body.Match.Mask.Any(flow.Opens) {
			err = n.pipeline.FlowMod(body)
		}
	case *openflow.GroupMod:
		err = n.pipeline.GroupMod(body)
	case *openflow.MeterMod:
		err = n.pipeline.MeterMod(body)
	case *openflow.PacketOut:
		err = n.pipeline.PacketOut(body)
	case *openflow.Request:
		n.answer(body, m.XID())
	case *openflow.Experimenter:
		if whole, complete, _ := l.parts.Add(body); complete {
			n.must(n.mux.Deliver(l, whole))
		}
	default:
		n.Fatalf("%s got a %T", n.name(), body)
	}
	if code, refused := errors.AsType[openflow.Error](err); refused {
		n.send(&openflow.Failure{Err: code}, m.XID())
	}
}

func (n *node) answer(request *openflow.Request, xid uint32) {
	parts := openflow.NewParts(request.Kind, xid, func(part openflow.Message) { n.sendBytes(slices.Clone(part)) })
	defer parts.End()
	if request.Kind == openflow.KindPorts {
		for port := range n.up {
			parts.Add(new(n.describe(port)))
		}
		return
	}
	for _, rule := range n.rules(&request.Filter) {
		parts.Add(&rule)
	}
}

func (n *node) rules(filter *openflow.Filter) (list []openflow.FlowStats) {
	rules, err := n.pipeline.Flows(filter)
	n.must(err)
	for _, r := range rules {
		list = append(list, r.Stats(n.now))
	}
	return list
}

// emit puts frames on their cables.
func (n *node) emit(sent []datapath.Sent) {
	for _, s := range sent {
		n.frames.add(func() { n.carry(place{n.index, s.Port}, s.Frame) })
	}
}
