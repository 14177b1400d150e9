package control

import (
	"testing"

	"github.com/weirswitch/weir/internal/openflow"
)

func TestAMessageIsAtMostMaxSize(t *testing.T) {
	held := make([]byte, MaxSize-1, MaxSize+1)
	for last, fits := range map[int]bool{1: true, 2: false} {
		a := Assembler{held}
		_, whole, err := a.Add(&openflow.Experimenter{ID: Experimenter, Data: make([]byte, last)})
		if whole != fits || (err == nil) != fits || a.body != nil {
			t.Errorf("%d more bytes: whole %v, error %v, and %d bytes are kept", last, whole, err, len(a.body))
		}
	}
}

func TestAForeignPartSpoilsTheMessage(t *testing.T) {
	a := Assembler{[]byte("begun")}
	if _, whole, err := a.Add(&openflow.Experimenter{ID: Experimenter + 1}); whole || err == nil || a.body != nil {
		t.Error(whole, err, a.body)
	}
}

func TestOnlyAWellFormedMessageOfItsKindReachesAReader(t *testing.T) {
	mux := Mux[int]{}
	Handle(mux, Accepts, func(int, Accept) error {
		t.Error("it was read")
		return nil
	})
	if mux.Deliver(0, Message{uint32(Accepts), []byte(`{"revoked":7}`)}) == nil {
		t.Error("a damaged message gave no error")
	}
	if err := mux.Deliver(0, Reports.Of(Report{})); err != nil {
		t.Error("an unknown kind is not passed over:", err)
	}
}

func TestALongMessageGoesInPartsThatFit(t *testing.T) {
	sent := Renewals.Of(make([]byte, 2*partSize))
	var a Assembler
	for b := sent.Append(nil, 0); len(b) > 0; {
		m := openflow.First(b)
		b = b[len(m):]
		part, err := openflow.DecodeRequest(m)
		if err != nil {
			t.Fatal(err)
		}
		got, whole, err := a.Add(part.(*openflow.Experimenter))
		if err != nil || whole != (len(b) == 0) || whole && string(got.body) != string(sent.body) {
			t.Fatal(whole, err, len(got.body))
		}
	}
}
