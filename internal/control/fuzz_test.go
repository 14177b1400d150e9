package control

import (
	"bytes"
	"testing"

	"github.com/weirswitch/weir/internal/chain"
	"github.com/weirswitch/weir/internal/openflow"
)

// FuzzMessage reads a body as each of the larger messages, after a trip in parts.
func FuzzMessage(f *testing.F) {
	f.Add(Accepts.Of(Accept{Enforcement: AuthorityMode}).body)
	f.Add(CapabilityUpdates.Of(CapabilityUpdate{Revocations: [][]byte{{1}}, Grant: &Grant{Routes: []Route{{Out: 1}}}, Release: &Release{}}).body)
	f.Add([]byte(`{"format":1,"active":{"version":1,"chains":{"c":{"via":["fw"]}}},"dead":["fw"]}`))
	f.Fuzz(func(t *testing.T, body []byte) {
		mux := Mux[int]{}
		Handle(mux, Accepts, func(int, Accept) error { return nil })
		Handle(mux, CapabilityUpdates, func(int, CapabilityUpdate) error { return nil })
		Handle(mux, ChainConfigs, func(_ int, o chain.Order) error {
			err := o.Check()
			if err == nil {
				chain.Compile(o.Active.Chains, o.Active.Boxes)
			}
			return err
		})
		var a Assembler
		for kind := range mux {
			_, early, _ := a.Add(&openflow.Experimenter{ID: Experimenter, Type: kind | more, Data: body[:len(body)/2]})
			l, whole, err := a.Add(&openflow.Experimenter{ID: Experimenter, Type: kind, Data: body[len(body)/2:]})
			if early || !whole || err != nil || !bytes.Equal(l.body, body) {
				t.Fatalf("came back as %q: %v", l.body, err)
			}
			_ = mux.Deliver(0, l)
		}
	})
}
