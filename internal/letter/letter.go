// Package letter holds the messages between a switch and Weir's controller that
// OpenFlow lacks. A letter is JSON, carried in one or more experimenter messages.
package letter

import (
	"encoding/json"
	"errors"
	"fmt"

	"github.com/weirswitch/weir/internal/openflow"
)

// Experimenter is "Weir" in ASCII. No vendor has it: theirs start with a zero byte.
const Experimenter = 0x57656972

// MaxSize is the largest letter.
const MaxSize = 64 << 20

const (
	partSize = 60_000
	more     = 1 << 31 // in the type: the letter goes on in the next message
)

// Kind numbers a letter and fixes its type. A letter whose meaning changes gets
// a new number, and a receiver passes over numbers that it does not know.
type Kind[T any] uint32

// Letter is a whole letter, not yet read.
type Letter struct {
	kind uint32
	body []byte
}

// Of writes a letter.
func (k Kind[T]) Of(value T) Letter {
	body, err := json.Marshal(value)
	if err != nil {
		panic(err) // letters hold plain data
	}
	return Letter{uint32(k), body}
}

// Append appends the letter's OpenFlow messages.
func (l Letter) Append(b []byte, xid uint32) []byte {
	rest := l.body
	for ; len(rest) > partSize; rest = rest[partSize:] {
		b = (&openflow.Experimenter{ID: Experimenter, Type: l.kind | more, Data: rest[:partSize]}).Append(b, xid)
	}
	return (&openflow.Experimenter{ID: Experimenter, Type: l.kind, Data: rest}).Append(b, xid)
}

// Box hands letters to their readers. From says who sent one.
type Box[From any] map[uint32]func(From, []byte) error

// Handle makes read the reader of a kind.
func Handle[From, T any](box Box[From], kind Kind[T], read func(From, T) error) {
	box[uint32(kind)] = func(from From, body []byte) error {
		var value T
		if err := json.Unmarshal(body, &value); err != nil {
			return fmt.Errorf("letter %d: %w", kind, err)
		}
		return read(from, value)
	}
}

// Deliver gives a letter to its reader, if it has one.
func (b Box[From]) Deliver(from From, l Letter) error {
	if read := b[l.kind]; read != nil {
		return read(from, l.body)
	}
	return nil
}

// Assembler joins the messages of one connection into letters.
type Assembler struct{ body []byte }

// Add takes a message, and returns the letter that it completes.
func (a *Assembler) Add(m *openflow.Experimenter) (l Letter, whole bool, err error) {
	if m.ID != Experimenter || len(a.body)+len(m.Data) > MaxSize {
		a.body = nil
		return l, false, errors.New("an experimenter message is foreign, or a letter too long")
	}
	if a.body = append(a.body, m.Data...); m.Type&more != 0 {
		return l, false, nil
	}
	l, a.body = Letter{m.Type, a.body}, nil
	return l, true, nil
}
