package hosts

import (
	"net/netip"
	"slices"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/outcome"
	"github.com/weirswitch/weir/controller/internal/rules"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/guard"
	"github.com/weirswitch/weir/internal/packet"
)

// A waitKind is what is being found out about a MAC address.
type waitKind uint8

const (
	forPort    waitKind = 1 << iota // its binding to a port is being stored
	forAddress                      // its binding to an IP address is being stored
	forOldPort                      // it has turned up on a new port, and is asked for on the old
	forProbe                        // it is asked for everywhere, since frames are for it
)

// Limits on waiting, all chosen.
const (
	maxHeld     = 1 << 14 // frames in all
	maxHeldEach = 64
	waitTicks   = 10 // for a host to answer
	probeTicks  = 3  // between two questions
)

// Held is a copy of a frame that waits.
type Held struct {
	Frame  []byte
	at     session.End
	waited waitKind
}

// Waits holds frames while the controller finds something out.
type Waits struct {
	table  *Table
	limits *Limiter
	retake func(at session.End, frame []byte, waited waitKind)
	byMAC  map[packet.MAC]*wait
	held   int // frames, in all lists
}

type wait struct {
	kind   waitKind
	frames []Held
	ticks  int
	ask    func() // nil while the store is awaited
}

func newWaits(t *Table, l *Limiter, retake func(session.End, []byte, waitKind)) *Waits {
	return &Waits{table: t, limits: l, retake: retake, byMAC: map[packet.MAC]*wait{}}
}

// Keep adds a frame to a list, if the limits allow. The list must be given to Release in the end.
func (w *Waits) Keep(list []Held, m *Miss) []Held {
	if len(list) == maxHeldEach || w.held == maxHeld {
		w.table.Outcomes.Drop(outcome.Busy)
		return list
	}
	w.held++
	return append(list, Held{slices.Clone(m.Frame), m.At, m.waited})
}

// Release makes room for as many frames as a list has.
func (w *Waits) Release(list []Held) { w.held -= len(list) }

func (w *Waits) hold(mac packet.MAC, m *Miss) { w.byMAC[mac].frames = w.Keep(w.byMAC[mac].frames, m) }

// isBinding reports an address whose binding is being checked or stored.
func (w *Waits) isBinding(mac packet.MAC) bool { return w.byMAC[mac] != nil && !w.isFor(forProbe, mac) }

func (w *Waits) isFor(kind waitKind, mac packet.MAC) bool {
	return w.byMAC[mac] != nil && w.byMAC[mac].kind == kind
}

// store holds a frame until a change to its sender's binding is stored.
func (w *Waits) store(kind waitKind, m *Miss, change func(binding.Book), then func()) {
	mac := m.Tuple.SrcMAC
	if w.byMAC[mac] == nil {
		w.byMAC[mac] = new(wait)
	}
	w.byMAC[mac].kind, w.byMAC[mac].ask = kind, nil // frames that were looking for it go on waiting
	w.hold(mac, m)
	w.table.Writer.propose(change, func(err error) {
		if err != nil {
			w.drop(mac, outcome.Busy)
			return
		}
		then()
		w.end(mac)
	})
}

func (w *Waits) remove(mac packet.MAC) *wait {
	ended := w.byMAC[mac]
	delete(w.byMAC, mac)
	w.Release(ended.frames)
	return ended
}

// end takes the frames that waited as if they had just come.
func (w *Waits) end(mac packet.MAC) {
	ended := w.remove(mac)
	for _, f := range ended.frames {
		kind := forProbe
		if packet.Ethernet(f.Frame).Src() == mac {
			kind = ended.kind
		}
		w.retake(f.at, f.Frame, f.waited|kind)
	}
}

func (w *Waits) drop(mac packet.MAC, reason outcome.Reason) []Held {
	frames := w.remove(mac).frames
	w.table.Outcomes.DropMany(reason, len(frames))
	return frames
}

// found ends the search for a host.
func (w *Waits) found(mac packet.MAC) {
	if w.isFor(forProbe, mac) {
		w.end(mac)
	}
}

// stillThere ends a challenge: the host has spoken on its old port, so the other was not it.
func (w *Waits) stillThere(mac packet.MAC) {
	if !w.isFor(forOldPort, mac) {
		return
	}
	if frames := w.drop(mac, outcome.Spoofed); len(frames) > 0 {
		w.table.Log.Warn("a host's address is in use on a second port", zap.Stringer("mac", mac), zap.Stringer("port", frames[0].at))
	}
}

func (w *Waits) tick() {
	for mac, each := range w.byMAC {
		if each.ask == nil {
			continue
		}
		each.ticks++
		switch {
		case each.ticks == waitTicks && each.kind == forProbe:
			w.drop(mac, outcome.NoHost)
		case each.ticks == waitTicks:
			w.end(mac)
		case each.ticks%probeTicks == 0:
			each.ask()
		}
	}
}

// question is a frame that makes a host answer, or nil if it has no address.
func (w *Waits) question(mac packet.MAC) []byte {
	var ips []netip.Addr
	if h := w.table.byMAC[mac]; h != nil {
		ips = append(ips, h.Rights.IPs...)
	}
	if own := w.table.registry.HostByMAC(mac); own != nil {
		ips = append(ips, own.IPs...)
	}
	if len(ips) == 0 {
		return nil
	}
	return w.table.solicit(mac, slices.MinFunc(ips, netip.Addr.Compare)) // IPv4 first
}

// solicit asks one host, in the controller's name, whether it has an address.
func (t *Table) solicit(mac packet.MAC, ip netip.Addr) []byte {
	self := packet.Station{MAC: guard.ControllerMAC, IP: t.registry.Addresses.Controller}
	if ip.Is6() {
		self.IP = guard.ControllerLinkLocal
	}
	frame := packet.Solicit(self, ip)
	copy(frame, mac[:])
	return frame
}

// challenge asks a host on its old port whether it has really moved, so that
// another cannot take its place by borrowing its address. It reports whether
// there is an answer to wait for.
func (w *Waits) challenge(h *Host) bool {
	at, frame := h.At, w.question(h.MAC)
	if !h.Present() || !at.Switch.Connected() || !at.Switch.Up(at.Port) || frame == nil || w.byMAC[h.MAC] != nil {
		return false
	}
	w.byMAC[h.MAC] = &wait{kind: forOldPort, ask: func() { rules.Emit(at, frame) }}
	rules.Emit(at, frame)
	return true
}

// Seek holds a frame for a host that has not spoken yet, and asks for that host
// alone on each port where it could be.
func (w *Waits) Seek(mac packet.MAC, m *Miss) {
	if w.byMAC[mac] == nil {
		frame := w.question(mac)
		if frame == nil || m.waited&forProbe != 0 || !w.limits.takeProbe() {
			w.table.Outcomes.Drop(outcome.NoHost)
			return
		}
		w.byMAC[mac] = &wait{kind: forProbe, ask: func() { w.askEverywhere(mac, frame) }}
		w.askEverywhere(mac, frame)
	}
	w.hold(mac, m)
}

func (w *Waits) askEverywhere(mac packet.MAC, frame []byte) {
	t := w.table
	ask := func(s *session.Switch, n flow.Port) {
		if at := (session.End{Switch: s, Port: n}); t.forHosts(at) && binding.MayBeAt(t.registry, mac, placeOf(at)) && w.limits.takeCopy() {
			rules.Emit(at, frame)
		}
	}
	for s := range t.Sessions.Connected() {
		for n := range s.Ports {
			ask(s, n)
		}
	}
}
