package letter

import (
	"bytes"
	"testing"

	"github.com/weirswitch/weir/internal/chain"
	"github.com/weirswitch/weir/internal/openflow"
)

// FuzzLetter reads a body as each of the larger letters, after a trip in parts.
func FuzzLetter(f *testing.F) {
	f.Add(Welcomes.Of(Welcome{Enforcement: AuthorityMode}).body)
	f.Add(CapabilityOrders.Of(CapabilityOrder{Revocations: [][]byte{{1}}, Grant: &Grant{Routes: []Route{{Out: 1}}}, Release: &Release{}}).body)
	f.Add([]byte(`{"format":1,"active":{"version":1,"chains":{"c":{"via":["fw"]}}},"dead":["fw"]}`))
	f.Fuzz(func(t *testing.T, body []byte) {
		box := Box[int]{}
		Handle(box, Welcomes, func(int, Welcome) error { return nil })
		Handle(box, CapabilityOrders, func(int, CapabilityOrder) error { return nil })
		Handle(box, ChainOrders, func(_ int, o chain.Order) error {
			err := o.Check()
			if err == nil {
				chain.Compile(o.Active.Chains, o.Active.Boxes)
			}
			return err
		})
		var a Assembler
		for kind := range box {
			_, early, _ := a.Add(&openflow.Experimenter{ID: Experimenter, Type: kind | more, Data: body[:len(body)/2]})
			l, whole, err := a.Add(&openflow.Experimenter{ID: Experimenter, Type: kind, Data: body[len(body)/2:]})
			if early || !whole || err != nil || !bytes.Equal(l.body, body) {
				t.Fatalf("came back as %q: %v", l.body, err)
			}
			_ = box.Deliver(0, l)
		}
	})
}
