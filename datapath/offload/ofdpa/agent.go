package ofdpa

import (
	"errors"
	"fmt"
	"net"
	"strings"
	"time"

	"github.com/weirswitch/weir/internal/openflow"
)

// timeout bounds a connection attempt, and each exchange.
const timeout = 10 * time.Second

// agent is a connection to the switch's OpenFlow agent. It reads only during an
// exchange; the polling of counters is frequent enough to answer echoes.
type agent struct {
	conn   net.Conn
	reader openflow.Reader
	xid    uint32
	broken bool
}

func dial(address string) (*agent, error) {
	network, target := "tcp", strings.TrimPrefix(address, "tcp:")
	if path, ok := strings.CutPrefix(address, "unix:"); ok {
		network, target = "unix", path
	}
	conn, err := net.DialTimeout(network, target, timeout)
	if err != nil {
		return nil, fmt.Errorf("%w; give the HOST:PORT or unix:PATH where the OF-DPA agent listens", err)
	}
	a := &agent{conn: conn, reader: openflow.NewReader(conn)}
	if err := a.greet(); err != nil {
		conn.Close()
		return nil, fmt.Errorf("%s does not speak OpenFlow 1.3: %w", address, err)
	}
	return a, nil
}

func (a *agent) greet() error {
	if err := a.conn.SetDeadline(time.Now().Add(timeout)); err != nil {
		return err
	}
	if _, err := a.conn.Write(openflow.Hello{}.Append(nil, 0)); err != nil {
		return err
	}
	m, err := a.reader.Next()
	if err != nil {
		return err
	}
	return openflow.CheckHello(m)
}

// refusal is the agent's answer to a request that it did not carry out.
type refusal struct{ cause openflow.Error }

func (r refusal) Error() string { return "the OF-DPA agent refused a request: " + r.cause.Error() }

// do sends requests and waits until they have taken effect, in any order. each
// gets the parts of their replies.
func (a *agent) do(each func(*openflow.Reply), requests ...openflow.Appender) error {
	return a.ask(func(body []byte) error {
		var reply openflow.Reply
		err := reply.Decode(body)
		if err == nil && each != nil {
			each(&reply)
		}
		return err
	}, requests...)
}

// ask is do for replies that the caller decodes.
func (a *agent) ask(decode func(body []byte) error, requests ...openflow.Appender) error {
	if a.broken {
		return errors.New("the connection to the OF-DPA agent is lost")
	}
	err := a.exchange(decode, requests)
	if err != nil && !errors.As(err, new(refusal)) {
		a.broken = true
		return fmt.Errorf("talking to the OF-DPA agent: %w", err)
	}
	return err
}

func (a *agent) exchange(decode func(body []byte) error, requests []openflow.Appender) (refused error) {
	var out []byte
	for _, r := range append(requests, openflow.TypeBarrierRequest) {
		a.xid++
		out = r.Append(out, a.xid)
	}
	err := a.conn.SetDeadline(time.Now().Add(timeout))
	if err == nil {
		_, err = a.conn.Write(out)
	}
	for err == nil {
		var m openflow.Message
		if m, err = a.reader.Next(); err != nil {
			break
		}
		switch m.Type() { // trapped frames come by the ports' interfaces, so packet-ins are passed over
		case openflow.TypeBarrierReply:
			if m.XID() == a.xid {
				return refused
			}
		case openflow.TypeEchoRequest:
			_, err = a.conn.Write((&openflow.Echo{Reply: true, Data: m.Body()}).Append(nil, m.XID()))
		case openflow.TypeError:
			var failure openflow.Failure
			if err = failure.Decode(m.Body()); refused == nil {
				refused = refusal{failure.Err}
			}
		case openflow.TypeMultipartReply:
			err = decode(m.Body())
		}
	}
	return err
}
