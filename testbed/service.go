package testbed

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"
)

// service is a built-in server: "http" answers with the host's name, and "tcp"
// and "udp" echo.
type service struct {
	kind string
	port uint16
}

func (s *service) UnmarshalText(text []byte) error {
	kind, port, _ := strings.Cut(string(text), " ")
	n, err := strconv.ParseUint(port, 10, 16)
	if err != nil || n == 0 || !slices.Contains([]string{"http", "tcp", "udp"}, kind) {
		return fmt.Errorf("%q is not a service such as \"http 80\", \"tcp 7\" or \"udp 53\"", text)
	}
	*s = service{kind, uint16(n)}
	return nil
}

// server is a service that is open for as long as it has users.
type server struct {
	users int
	close func()
}

// serve opens a service on both IP versions, or shares the one that is open.
func (n *Node) serve(s service) (release func(), err error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.servers[s] == nil {
		opened := new(server)
		if err := n.Enter(func() (err error) { opened.close, err = s.open(n.name); return err }); err != nil {
			return nil, fmt.Errorf("%s on %s: %w", s.kind, n.name, err)
		}
		n.servers[s] = opened
	}
	n.servers[s].users++
	return func() {
		n.mu.Lock()
		defer n.mu.Unlock()
		if n.servers[s].users--; n.servers[s].users == 0 {
			n.servers[s].close()
			delete(n.servers, s)
		}
	}, nil
}

func (s service) open(host string) (closeIt func(), err error) {
	if s.kind == "udp" {
		conn, err := net.ListenUDP("udp", &net.UDPAddr{Port: int(s.port)})
		if err != nil {
			return nil, err
		}
		go echoDatagrams(conn)
		return func() { conn.Close() }, nil
	}
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{Port: int(s.port)})
	if err != nil {
		return nil, err
	}
	if s.kind == "http" {
		web := &http.Server{ReadTimeout: time.Minute, Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			fmt.Fprintln(w, host)
		})}
		go func() { _ = web.Serve(listener) }() // ends when it is closed
		return func() { web.Close(); listener.Close() }, nil
	}
	ctx, cancel := context.WithCancel(context.Background())
	go echoStreams(ctx, listener)
	return func() { cancel(); listener.Close() }, nil
}

func echoDatagrams(conn *net.UDPConn) {
	buffer := make([]byte, maxDatagram)
	for {
		n, from, err := conn.ReadFromUDPAddrPort(buffer)
		if err != nil {
			return
		}
		_, _ = conn.WriteToUDPAddrPort(buffer[:n], from) // the client resends
	}
}

func echoStreams(ctx context.Context, listener *net.TCPListener) {
	for {
		conn, err := listener.AcceptTCP()
		if err != nil {
			return
		}
		go func() {
			defer conn.Close()
			defer context.AfterFunc(ctx, func() { abort(conn) })()
			_, _ = io.Copy(conn, conn) // the client sees any failure
		}()
	}
}

// abort closes a connection so that it does not linger, retransmitting and
// keeping its namespace alive.
func abort(conn *net.TCPConn) {
	_ = conn.SetLinger(0)
	conn.Close()
}
