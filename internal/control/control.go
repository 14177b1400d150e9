// Package control holds the messages between a switch and Weir's controller that
// OpenFlow lacks. A control message is JSON, carried in one or more experimenter messages.
package control

import (
	"encoding/json"
	"errors"
	"fmt"

	"github.com/weirswitch/weir/internal/openflow"
)

// Experimenter is the ID in the messages that carry control messages.
const Experimenter = openflow.WeirID

// MaxSize is the largest message.
const MaxSize = 64 << 20

const (
	partSize = 60_000
	more     = 1 << 31 // in the type: the message goes on in the next part
)

// Kind numbers a message and fixes its type. A message whose meaning changes gets
// a new number, and a receiver passes over numbers that it does not know.
type Kind[T any] uint32

// Message is a whole message, not yet read.
type Message struct {
	kind uint32
	body []byte
}

// Of writes a message.
func (k Kind[T]) Of(value T) Message {
	body, err := json.Marshal(value)
	if err != nil {
		panic(err) // messages hold plain data
	}
	return Message{uint32(k), body}
}

// Append appends the experimenter messages that carry it.
func (l Message) Append(b []byte, xid uint32) []byte {
	rest := l.body
	for ; len(rest) > partSize; rest = rest[partSize:] {
		b = (&openflow.Experimenter{ID: Experimenter, Type: l.kind | more, Data: rest[:partSize]}).Append(b, xid)
	}
	return (&openflow.Experimenter{ID: Experimenter, Type: l.kind, Data: rest}).Append(b, xid)
}

// Mux hands messages to their readers. From says who sent one.
type Mux[From any] map[uint32]func(From, []byte) error

// Handle makes read the reader of a kind.
func Handle[From, T any](mux Mux[From], kind Kind[T], read func(From, T) error) {
	mux[uint32(kind)] = func(from From, body []byte) error {
		var value T
		if err := json.Unmarshal(body, &value); err != nil {
			return fmt.Errorf("message %d: %w", kind, err)
		}
		return read(from, value)
	}
}

// Deliver gives a message to its reader, if it has one.
func (b Mux[From]) Deliver(from From, l Message) error {
	if read := b[l.kind]; read != nil {
		return read(from, l.body)
	}
	return nil
}

// Assembler joins the experimenter messages of one connection into control messages.
type Assembler struct{ body []byte }

// Add takes a part, and returns the message that it completes.
func (a *Assembler) Add(m *openflow.Experimenter) (l Message, whole bool, err error) {
	if m.ID != Experimenter || len(a.body)+len(m.Data) > MaxSize {
		a.body = nil
		return l, false, errors.New("an experimenter message is foreign, or a message too long")
	}
	if a.body = append(a.body, m.Data...); m.Type&more != 0 {
		return l, false, nil
	}
	l, a.body = Message{m.Type, a.body}, nil
	return l, true, nil
}
