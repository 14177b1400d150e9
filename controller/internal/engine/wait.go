package engine

import (
	"net/netip"
	"slices"

	"go.uber.org/zap"

	"github.com/weirswitch/weir/controller/internal/binding"
	"github.com/weirswitch/weir/controller/internal/session"
	"github.com/weirswitch/weir/internal/packet"
)

// Frames wait while the engine finds something out about a MAC address.
type waitKind uint8

const (
	forStore   waitKind = 1 << iota // its binding to a port is being stored
	forAddress                      // and to an IP address
	forOldPort                      // it has turned up on a new port, and is asked for on the old
	forProbe                        // it is asked for everywhere, since frames are for it
)

// Limits on waiting, all chosen.
const (
	maxHeld     = 1 << 14 // frames in all
	maxHeldEach = 64
	waitTicks   = 10 // for a host to answer
	probeTicks  = 3  // between two questions
	maxProbes   = 50 // searches begun each second
)

type heldFrame struct {
	at    session.End
	frame []byte
	again waitKind
}

type wait struct {
	kind   waitKind
	frames []heldFrame
	ticks  int
	ask    func()
}

func (e *Engine) keep(list []heldFrame, m *miss) []heldFrame {
	if len(list) == maxHeldEach || e.held == maxHeld {
		e.drops[dropBusy]++
		return list
	}
	e.held++
	return append(list, heldFrame{m.at, slices.Clone(m.frame), m.again})
}

func (e *Engine) hold(mac packet.MAC, m *miss) {
	w := e.waiting[mac]
	w.frames = e.keep(w.frames, m)
}

// store holds a frame until a change to its sender's port is stored.
func (e *Engine) store(m *miss, change func(binding.Book), then func()) {
	e.storeAs(forStore, m, change, then)
}

func (e *Engine) storeAs(kind waitKind, m *miss, change func(binding.Book), then func()) {
	mac := m.sender()
	if e.waiting[mac] == nil {
		e.waiting[mac] = new(wait)
	}
	w := e.waiting[mac] // frames that were looking for it go on waiting
	w.kind, w.ask = kind, nil
	e.hold(mac, m)
	e.propose(change, func(err error) {
		if err != nil {
			e.dropWait(mac, dropBusy)
			return
		}
		then()
		e.endWait(mac)
	})
}

// endWait takes the frames that waited as if they had just come.
func (e *Engine) endWait(mac packet.MAC) {
	w := e.waiting[mac]
	delete(e.waiting, mac)
	e.held -= len(w.frames)
	for _, f := range w.frames {
		if packet.Ethernet(f.frame).Src() == mac {
			f.again |= w.kind
		} else {
			f.again |= forProbe
		}
		e.take(f.at, f.frame, f.again)
	}
}

func (e *Engine) dropWait(mac packet.MAC, reason int) {
	w := e.waiting[mac]
	delete(e.waiting, mac)
	e.held -= len(w.frames)
	if e.drops[reason] += uint64(len(w.frames)); reason == dropSpoofed && len(w.frames) > 0 {
		e.Log.Warn("a host's address is in use on a second port", zap.Stringer("mac", mac), zap.Stringer("port", w.frames[0].at))
	}
}

func (e *Engine) tickWaits() {
	for mac, w := range e.waiting {
		if w.ask == nil {
			continue
		}
		switch w.ticks++; {
		case w.ticks == waitTicks && w.kind == forProbe:
			e.dropWait(mac, dropNoHost)
		case w.ticks == waitTicks:
			e.endWait(mac)
		case w.ticks%probeTicks == 0:
			w.ask()
		}
	}
}

// question is a frame that makes a host answer, or nil if it has no address.
func (e *Engine) question(mac packet.MAC) []byte {
	var ips []netip.Addr
	if h := e.hosts[mac]; h != nil {
		for _, a := range h.Addresses {
			ips = append(ips, a.IP)
		}
	}
	if own := e.registry.HostByMAC(mac); own != nil {
		ips = append(ips, own.IPs...)
	}
	if len(ips) == 0 {
		return nil
	}
	ip, from := slices.MinFunc(ips, netip.Addr.Compare), e.registry.Addresses.Controller // IPv4 first
	if ip.Is6() {
		from = linkLocal
	}
	frame := packet.Solicit(packet.Station{MAC: MAC, IP: from}, ip)
	copy(frame, mac[:])
	return frame
}

// challenge asks a host on its old port whether it has really moved, so that
// another cannot take its place by borrowing its address. It reports whether
// there is an answer to wait for.
func (e *Engine) challenge(h *host) bool {
	at, frame := h.at, e.question(h.MAC)
	if !h.Present() || !at.Switch.Connected() || !at.Switch.Up(at.Port) || frame == nil || e.waiting[h.MAC] != nil {
		return false
	}
	e.waiting[h.MAC] = &wait{kind: forOldPort, ask: func() { emit(at, frame) }}
	emit(at, frame)
	return true
}

// seek holds a frame for a host that has not spoken yet, and asks for that host
// alone on each port where it could be.
func (e *Engine) seek(mac packet.MAC, m *miss) {
	if e.waiting[mac] == nil {
		frame := e.question(mac)
		if frame == nil || m.again&forProbe != 0 || !e.probes.Take(e.now(), 1) {
			e.drops[dropNoHost]++
			return
		}
		ask := func() {
			for s := range e.Sessions.Connected() {
				for n := range s.Ports {
					if at := (session.End{Switch: s, Port: n}); e.forHosts(at) && binding.MayBeAt(e.registry, mac, placeOf(at)) && e.copies.Take(e.now(), 1) {
						emit(at, frame)
					}
				}
			}
		}
		e.waiting[mac] = &wait{kind: forProbe, ask: ask}
		ask()
	}
	e.hold(mac, m)
}
