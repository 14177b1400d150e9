package member

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/internal/channel"
	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/manager/internal/neighbor"
)

// MaxUplinks allows two addresses for each replica.
const MaxUplinks = 2 * control.MaxReplicas

// Timers in ticks, all chosen.
const (
	questionTicks = 4
	absentTicks   = 20  // without an answer, after which an uplink is not offered
	resolveTicks  = 100 // and after which its name is looked up again
)

// ParseUplink reads HOST or HOST:PORT, and returns the latter.
func ParseUplink(text string) (string, error) {
	host, port, err := net.SplitHostPort(text)
	if err != nil {
		host, port = strings.Trim(text, "[]"), strconv.Itoa(channel.DefaultPort)
	}
	_, notIP := netip.ParseAddr(host)
	if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 || host == "" || notIP != nil && strings.ContainsAny(host, ":/ ") {
		return "", fmt.Errorf("an uplink is HOST or HOST:PORT, such as 192.0.2.1:%d, not %q", channel.DefaultPort, text)
	}
	return net.JoinHostPort(host, port), nil
}

// uplink is a root's UDP path to a controller. It is under Member.mu.
type uplink struct {
	address string
	key     neighbor.Key
	conn    *net.UDPConn
	raw     syscall.RawConn
	branch  *branch // whose replica answers there, if any does
	ticks   int
	quiet   int
}

// send never waits.
func (u *uplink) send(datagram []byte) (sent bool) {
	if u.conn != nil {
		_ = u.raw.Control(func(fd uintptr) {
			_, err := unix.Write(int(fd), datagram)
			sent = err == nil
		})
	}
	return sent
}

func (u *uplink) ask() { u.send(channel.Envelope{Purpose: channel.Question}.Append(nil)) }

func (u *uplink) leadTo(b *branch) {
	if u.branch != nil && u.branch != b {
		u.branch.tree.Forget(u.key)
	}
	if u.branch = b; b != nil {
		b.tree.Uplink(u.key)
	}
}

func (m *Member) tickUplink(u *uplink) {
	if u.ticks++; u.ticks%questionTicks == 0 {
		u.ask()
	}
	switch u.quiet++; {
	case u.quiet == absentTicks:
		u.leadTo(nil)
		m.config.Log.Warn("no controller answers on an uplink", zap.String("uplink", u.address))
	case u.quiet%resolveTicks == 0 && u.conn != nil:
		_ = u.conn.SetReadDeadline(time.Now())
	}
}

// keepUplink makes a new socket whenever the old one stays silent, since the
// controller's address or our own may have changed.
func (m *Member) keepUplink(u *uplink) {
	for lastError := ""; m.ctx.Err() == nil; {
		conn, err := new(net.Dialer).DialContext(m.ctx, "udp", u.address)
		if err == nil {
			err = m.readUplink(u, conn.(*net.UDPConn))
		}
		if err == nil {
			continue
		}
		if err.Error() != lastError && m.ctx.Err() == nil {
			lastError = err.Error()
			m.config.Log.Warn("cannot use an uplink", zap.String("uplink", u.address), zap.Error(err))
		}
		select {
		case <-m.ctx.Done():
		case <-time.After(500 * time.Millisecond):
		}
	}
}

func (m *Member) readUplink(u *uplink, conn *net.UDPConn) error {
	defer conn.Close()
	defer context.AfterFunc(m.ctx, func() { conn.Close() })()
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	_, _ = conn.SetReadBuffer(socketBuffer), conn.SetWriteBuffer(socketBuffer) // the kernel grants what it can
	m.update(func() {
		u.conn, u.raw = conn, raw
		u.ask()
	})
	defer m.update(func() { u.conn = nil })
	for b := make([]byte, maxFrame); ; {
		n, err := conn.Read(b)
		if errors.Is(err, net.ErrClosed) || errors.Is(err, os.ErrDeadlineExceeded) {
			return nil
		} else if err != nil {
			continue // an ICMP error, which silence tells too
		}
		if e, ok := channel.Open(b[:n]); ok && e.Purpose == channel.Answer {
			m.update(func() {
				u.quiet = 0
				u.leadTo(m.branches[e.Replica])
			})
		} else {
			m.onDownward(u.key, b[:n])
		}
	}
}
