package testbed

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	crand "crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/netip"
	"os"
	"regexp"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weirswitch/weir/internal/packet"
)

const (
	maxDatagram = 1 << 16
	maxPayload  = 65000
	tokenSize   = 16
	// A try gives up early at first, when a loss is likelier than a slow answer.
	firstTry, longestTry = 100 * time.Millisecond, 2 * time.Second
	// A negative probe sends this many rounds, and listens for one more.
	silentRounds, silentRound = 5, 60 * time.Millisecond
)

// probe is traffic from one host to another. Its kind may also be "ping".
type probe struct {
	service
	v6   bool
	size int64 // of the payload; 0 leaves the choice to the probe
}

var probeText = regexp.MustCompile(`^(?:ping(6?)|(tcp|udp|http)(6?) (\d+))(?: size (\d{1,6})(|kB|MB|GB))?$`)

func parseProbe(text string) (*probe, error) {
	m := probeText.FindStringSubmatch(text)
	if m == nil {
		return nil, fmt.Errorf(`%q is not a probe such as "ping", "ping6 size 3000", "udp 53", "http 80" or "tcp6 5001 size 100MB"`, text)
	}
	p := &probe{service: service{kind: "ping"}, v6: m[1]+m[3] != ""}
	if m[2] != "" {
		if err := p.UnmarshalText([]byte(m[2] + " " + m[4])); err != nil {
			return nil, fmt.Errorf("port %s is not from 1 to 65535", m[4])
		}
	}
	if m[5] == "" {
		return p, nil
	}
	p.size, _ = strconv.ParseInt(m[5], 10, 64)
	p.size *= map[string]int64{"": 1, "kB": 1e3, "MB": 1e6, "GB": 1e9}[m[6]]
	switch {
	case p.kind == "http":
		return nil, errors.New("an http probe takes no size; use tcp")
	case p.size < tokenSize:
		return nil, fmt.Errorf("a size is at least %d bytes", tokenSize)
	case p.kind != "tcp" && p.size > maxPayload:
		return nil, fmt.Errorf("%s carries at most %d bytes", p.kind, maxPayload)
	}
	return p, nil
}

// rawNetwork names the probe's protocol for a raw socket.
func (p *probe) rawNetwork() string {
	number := map[string]int{"ping": unix.IPPROTO_ICMP, "udp": unix.IPPROTO_UDP, "tcp": unix.IPPROTO_TCP, "http": unix.IPPROTO_TCP}[p.kind]
	if !p.v6 {
		return "ip4:" + strconv.Itoa(number)
	}
	if p.kind == "ping" {
		number = unix.IPPROTO_ICMPV6
	}
	return "ip6:" + strconv.Itoa(number)
}

// payload is random, so that its start tells this probe from all others.
func (p *probe) payload() []byte {
	payload := make([]byte, min(cmp.Or(p.size, 56), maxPayload))
	crand.Read(payload)
	return payload
}

// reaches retries until the target answers.
func (p *probe) reaches(ctx context.Context, from, to *Node) error {
	// The probe brings its own server, unless that might take the port from one
	// of the target's commands that is still starting.
	wantsServer := p.kind != "ping" && (p.size != 0 || len(to.host.Run) == 0)
	var release func()
	payload, limit := p.payload(), firstTry/2
	err := from.lab.retry(ctx, func(ctx context.Context) error {
		target, err := to.Address(p.v6)
		if err != nil {
			return err
		}
		if wantsServer && release == nil {
			if release, err = to.serve(p.service); err != nil && p.size != 0 {
				return fmt.Errorf("a probe with a size needs a free port or an echo service: %w", err)
			}
		}
		limit = min(2*limit, longestTry)
		return p.try(ctx, from, target, payload, limit, release != nil)
	})
	if release != nil {
		release()
	}
	return err
}

// try makes one attempt. limit bounds the wait for the first answer.
func (p *probe) try(ctx context.Context, from *Node, target netip.Addr, payload []byte, limit time.Duration, echoes bool) error {
	network, address := "tcp", netip.AddrPortFrom(target, p.port).String()
	switch p.kind {
	case "ping":
		network, address = p.rawNetwork(), target.String()
	case "udp":
		network = "udp"
	}
	var conn net.Conn
	err := from.Enter(func() (err error) {
		conn, err = (&net.Dialer{Timeout: limit}).DialContext(ctx, network, address)
		return err
	})
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	if stream, ok := conn.(*net.TCPConn); ok {
		defer abort(stream)
		if p.kind == "tcp" && echoes {
			return transfer(stream, cmp.Or(p.size, int64(len(payload))))
		}
	}
	if err := conn.SetDeadline(time.Now().Add(limit)); err != nil {
		return err
	}
	switch p.kind {
	case "ping":
		return ping(conn.(*net.IPConn), p.v6, payload)
	case "udp":
		return exchange(conn, payload, echoes)
	case "http":
		return fetch(conn)
	}
	return nil // connecting is all that any TCP server allows
}

// ICMP's echo messages, from RFC 792 and RFC 4443.
const (
	echoHeader               = 8
	echoRequest, echoReply   = 8, 0
	echoRequest6, echoReply6 = 128, 129
)

func echoTypes(v6 bool) (request, reply byte) {
	if v6 {
		return echoRequest6, echoReply6
	}
	return echoRequest, echoReply
}

func ping(conn *net.IPConn, v6 bool, payload []byte) error {
	request, reply := echoTypes(v6)
	message := append([]byte{request, 0, 0, 0, payload[0], payload[1], 0, 1}, payload...)
	if !v6 { // the kernel sums ICMPv6
		binary.BigEndian.PutUint16(message[2:], ^packet.Fold(packet.Sum(message, 0)))
	}
	if _, err := conn.Write(message); err != nil {
		return err
	}
	buffer := make([]byte, maxDatagram)
	for {
		n, _, err := conn.ReadFromIP(buffer)
		if err != nil {
			return fmt.Errorf("no echo reply: %w", err)
		}
		if n > echoHeader && buffer[0] == reply && bytes.Equal(buffer[echoHeader:n], payload) {
			return nil
		}
	}
}

func exchange(conn net.Conn, payload []byte, echoes bool) error {
	if _, err := conn.Write(payload); err != nil {
		return err
	}
	buffer := make([]byte, maxDatagram)
	n, err := conn.Read(buffer)
	if err == nil && echoes && !bytes.Equal(buffer[:n], payload) {
		return errors.New("the datagram came back changed")
	}
	return err
}

func fetch(conn net.Conn) error {
	fmt.Fprintf(conn, "GET / HTTP/1.1\r\nHost: %s\r\nConnection: close\r\n\r\n", conn.RemoteAddr())
	response, err := http.ReadResponse(bufio.NewReader(io.LimitReader(conn, maxDatagram)), nil)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("the server answered %d", response.StatusCode)
	}
	return nil
}

// errCorrupt is final: a second try that happened to arrive whole would hide it.
var errCorrupt = errors.New("the data came back with another SHA-256 hash")

// transfer sends random bytes to an echo server and compares the hashes.
func transfer(conn *net.TCPConn, size int64) error {
	var seed [32]byte
	crand.Read(seed[:])
	sent, received := sha256.New(), sha256.New()
	written := make(chan error, 1)
	go func() {
		_, err := io.CopyN(io.MultiWriter(conn, sent), rand.NewChaCha8(seed), size)
		written <- err
	}()
	if n, err := io.CopyN(received, conn, size); err != nil {
		return fmt.Errorf("%d of %d bytes came back: %w", n, size, err)
	}
	if err := <-written; err != nil {
		return err
	}
	if !bytes.Equal(sent.Sum(nil), received.Sum(nil)) {
		return errCorrupt
	}
	return nil
}

// cannotReach watches a raw socket on the target, so it fails if a probe
// arrives even when no answer would get back.
func (p *probe) cannotReach(ctx context.Context, from, to *Node) error {
	var source, target netip.Addr
	err := from.lab.retry(ctx, func(context.Context) (err error) {
		if source, err = from.probeAddress(p.v6); err == nil {
			target, err = to.probeAddress(p.v6)
		}
		return err
	})
	if err != nil {
		return err
	}
	var watch *net.IPConn
	if err := to.Enter(func() (err error) { watch, err = net.ListenIP(p.rawNetwork(), nil); return err }); err != nil {
		return err
	}
	defer watch.Close()
	payload := p.payload()
	arrived := make(chan error, 1)
	go func() { arrived <- p.await(watch, source, payload[:tokenSize]) }()
	for range silentRounds {
		next := time.Now().Add(silentRound)
		if err := p.inject(from, to, source, target, payload); err != nil {
			return err
		}
		if p.try(ctx, from, target, payload, silentRound, false) == nil {
			return fmt.Errorf("%s answered", to.name)
		}
		if err := sleep(ctx, time.Until(next)); err != nil {
			return err
		}
	}
	if err := watch.SetReadDeadline(time.Now().Add(silentRound)); err != nil {
		return err
	}
	if err := <-arrived; !errors.Is(err, os.ErrDeadlineExceeded) {
		return cmp.Or(err, fmt.Errorf("a probe arrived at %s", to.name))
	}
	return nil
}

// await returns nil once one of the probe's packets is read.
func (p *probe) await(watch *net.IPConn, source netip.Addr, token []byte) error {
	buffer := make([]byte, maxDatagram)
	for {
		n, sender, err := watch.ReadFromIP(buffer)
		if errors.Is(err, os.ErrDeadlineExceeded) && hasUnread(watch) { // a busy machine kept us from reading in time
			if err = watch.SetReadDeadline(time.Now().Add(time.Millisecond)); err == nil {
				continue
			}
		}
		if err != nil {
			return err
		}
		if p.kind == "ping" || p.kind == "udp" {
			if bytes.Contains(buffer[:n], token) {
				return nil
			}
		} else if n >= packet.TCPLen && sender.IP.Equal(source.AsSlice()) && binary.BigEndian.Uint16(buffer[2:]) == p.port &&
			packet.TCP(buffer).Flags()&(packet.SYN|packet.ACK) == packet.SYN {
			return nil
		}
	}
}

func hasUnread(conn syscall.Conn) bool {
	waiting := 0
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { waiting, _ = unix.IoctlGetInt(int(fd), unix.SIOCINQ) })
	}
	return waiting > 0
}

// inject sends the probe's first packet straight to the target's MAC address.
// Otherwise a network that only drops ARP would seem to keep two hosts apart.
func (p *probe) inject(from, to *Node, source, target netip.Addr, payload []byte) error {
	spec := packet.Spec{
		SrcMAC: from.host.MAC, DstMAC: to.host.MAC, Src: source, Dst: target,
		SrcPort: binary.BigEndian.Uint16(payload) | 1<<15, DstPort: p.port, Payload: payload[:tokenSize],
	}
	switch p.kind {
	case "ping":
		request, _ := echoTypes(p.v6)
		spec.Proto, spec.SrcPort, spec.Payload = packet.ProtoICMP, uint16(request), append(make([]byte, 4), spec.Payload...)
		if p.v6 {
			spec.Proto = packet.ProtoICMPv6
		}
	case "udp":
		spec.Proto = packet.ProtoUDP
	default:
		spec.Proto, spec.Flags, spec.Payload = packet.ProtoTCP, packet.SYN, nil
	}
	err := from.Send(spec.Frame())
	if errors.Is(err, unix.ENETDOWN) || errors.Is(err, unix.ENOBUFS) { // the link is down
		return nil
	}
	return err
}
