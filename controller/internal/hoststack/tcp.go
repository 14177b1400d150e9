package hoststack

import (
	"cmp"
	"syscall"
	"time"

	"github.com/weirswitch/weir/internal/packet"
)

// From RFC 9293 and RFC 6928.
const (
	defaultMSS    = 536
	initialWindow = 10 // segments
)

// Chosen. Hosts are a few hops away, so the first timeout is fixed, not measured.
const (
	ourMSS        = 1400 // leaves room for an encapsulation
	leastMSS      = 128
	receiveBuffer = 16 << 10
	sendBuffer    = 32 << 10
	firstTimeout  = 200 * time.Millisecond
	lastTimeout   = 3 * time.Second
	openTimeout   = 10 * time.Second
	timeout       = time.Minute // without progress in either direction
	linger        = 5 * time.Second
)

type state int

const (
	opening  state = iota // SYN-RECEIVED
	open                  // ESTABLISHED, and the states in which one FIN is still to come
	finished              // both FINs are through; the peer's may come again
	gone
)

type segment struct {
	seq, ack    uint32
	flags       uint8
	window, mss uint16
	data        []byte
}

// tcp is the passive end of a connection, without a socket or a clock. It takes
// segments in order only, and after a loss sends again from the first missing byte.
type tcp struct {
	emit  func(segment) // must not keep the data
	state state
	err   error // why it is gone

	// The first sequence numbers that are unacknowledged, to send next, and never sent.
	una, next, high             uint32
	unacked                     []byte // from una on
	mss, peerWindow, congestion int
	closing, finAcked           bool

	expected uint32
	received []byte
	peerDone bool

	timeout           time.Duration
	retryAt, giveUpAt time.Time
}

func after(a, b uint32) bool { return int32(a-b) > 0 }

func accept(syn segment, initial uint32, now time.Time, emit func(segment)) *tcp {
	t := &tcp{
		emit: emit, una: initial, next: initial + 1, high: initial + 1, expected: syn.seq + 1,
		mss:     min(max(int(cmp.Or(syn.mss, defaultMSS)), leastMSS), ourMSS),
		timeout: firstTimeout, retryAt: now.Add(firstTimeout), giveUpAt: now.Add(openTimeout),
	}
	t.congestion = initialWindow * t.mss
	t.acknowledge()
	return t
}

func (t *tcp) room() int { return receiveBuffer - len(t.received) }

func (t *tcp) send(seq uint32, flags uint8, data []byte) {
	t.emit(segment{seq: seq, ack: t.expected, flags: flags | packet.ACK, window: uint16(t.room()), mss: ourMSS, data: data})
}

func (t *tcp) acknowledge() {
	if t.state == opening {
		t.send(t.una, packet.SYN, nil)
	} else {
		t.send(t.high, 0, nil)
	}
}

func (t *tcp) abort(why error) {
	if t.state == open {
		t.send(t.high, packet.RST, nil)
	}
	t.state, t.err = gone, why
}

func (t *tcp) receive(s segment, now time.Time) {
	switch {
	case s.flags&packet.RST != 0 && s.seq == t.expected:
		t.state, t.err = gone, syscall.ECONNRESET
	case s.flags&packet.RST != 0: // RFC 5961: a true peer answers with an exact reset
		if s.seq-t.expected < receiveBuffer {
			t.acknowledge()
		}
	case s.flags&packet.SYN != 0:
		t.acknowledge()
	case s.flags&packet.ACK == 0:
	case t.state == opening && s.ack != t.high:
		t.emit(segment{seq: s.ack, flags: packet.RST})
	case after(s.ack, t.high) || after(t.una-sendBuffer, s.ack) || s.seq-t.expected+receiveBuffer > 2*receiveBuffer:
		t.acknowledge()
	default:
		t.takeAck(s, now)
		t.takeData(s, now)
		if t.state == open && t.finAcked && t.peerDone {
			t.state, t.giveUpAt = finished, now.Add(linger)
		}
		t.flush(now)
	}
}

func (t *tcp) takeAck(s segment, now time.Time) {
	if after(t.una, s.ack) {
		return
	}
	t.peerWindow = int(s.window)
	n := int(s.ack - t.una)
	if n == 0 {
		return
	}
	if t.state == opening {
		t.state, n = open, 0
	}
	t.finAcked = n > len(t.unacked)
	t.una, t.unacked = s.ack, t.unacked[min(n, len(t.unacked)):]
	if after(t.una, t.next) {
		t.next = t.una
	}
	t.congestion = min(t.congestion+min(n, t.mss), sendBuffer)
	t.timeout, t.retryAt, t.giveUpAt = firstTimeout, time.Time{}, now.Add(timeout)
}

func (t *tcp) takeData(s segment, now time.Time) {
	fin := s.flags&packet.FIN != 0
	if len(s.data) == 0 && !fin && !after(t.expected, s.seq) {
		return
	}
	if seen := int(int32(t.expected - s.seq)); !t.peerDone && seen >= 0 && seen <= len(s.data) {
		fresh := s.data[seen:]
		n := min(len(fresh), t.room())
		if t.expected += uint32(n); n > 0 && !t.closing { // after the close, nobody reads
			t.received, t.giveUpAt = append(t.received, fresh[:n]...), now.Add(timeout)
		}
		if fin && n == len(fresh) {
			t.peerDone = true
			t.expected++
		}
	}
	t.acknowledge()
}

// flush sends what the windows allow, and keeps the timer running while anything is owed.
func (t *tcp) flush(now time.Time) {
	if t.state != open || t.finAcked {
		return
	}
	for {
		sent := int(t.next - t.una)
		if n := min(len(t.unacked)-sent, t.mss, min(t.peerWindow, t.congestion)-sent); n > 0 {
			t.send(t.next, packet.PSH, t.unacked[sent:sent+n])
			t.next += uint32(n)
		} else if t.closing && sent == len(t.unacked) {
			t.send(t.next, packet.FIN, nil)
			t.next++
		} else {
			break
		}
	}
	if after(t.next, t.high) {
		t.high = t.next
	}
	if t.retryAt.IsZero() && (t.closing || len(t.unacked) > 0) {
		t.retryAt = now.Add(t.timeout)
	}
}

func (t *tcp) tick(now time.Time) {
	if passed(t.giveUpAt, now) {
		t.abort(syscall.ETIMEDOUT)
	}
	if t.state == gone || !passed(t.retryAt, now) {
		return
	}
	t.timeout = min(2*t.timeout, lastTimeout)
	t.retryAt = now.Add(t.timeout)
	if t.state == opening {
		t.acknowledge()
		return
	}
	if t.peerWindow == 0 {
		t.send(t.una-1, 0, nil) // an old number draws an answer with the window
	}
	t.next, t.congestion = t.una, t.mss
	t.flush(now)
}

func (t *tcp) read(b []byte) int {
	tight := t.room() < receiveBuffer/2
	n := copy(b, t.received)
	if t.received = t.received[n:]; tight && t.room() >= receiveBuffer/2 && t.state == open {
		t.acknowledge()
	}
	return n
}

func (t *tcp) write(b []byte, now time.Time) int {
	n := min(len(b), sendBuffer-len(t.unacked))
	t.unacked = append(t.unacked, b[:n]...)
	t.flush(now)
	return n
}

func (t *tcp) close(now time.Time) {
	t.closing, t.received = true, nil
	t.flush(now)
}
