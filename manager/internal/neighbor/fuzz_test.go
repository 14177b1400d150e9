package neighbor

import (
	"slices"
	"testing"

	"github.com/weirswitch/weir/internal/packet"
)

// FuzzReceive sends each input as it is, as the body of each kind of frame, and
// under the keys of a link that is up.
func FuzzReceive(f *testing.F) {
	configs := map[bool][]Config{true: {enrolled("a"), enrolled("b")}, false: {{Name: "a"}, {Name: "b"}}}
	for closed, pair := range configs {
		s := newSegment(pair...)
		s.settle()
		for _, frame := range s.tape {
			_, whole, _ := parse(frame)
			f.Add(closed, keepAlive, frame)
			f.Add(closed, goodbye, whole[headerLen:])
		}
	}
	f.Add(true, keepAlive, configs[true][1].Credentials.Certificate.Raw)
	f.Fuzz(func(t *testing.T, closed bool, protocol uint8, data []byte) {
		data = data[:min(len(data), MaxPayload)]
		s := newSegment(configs[closed]...)
		s.settle()
		a, b := s.machines[0], s.machines[1]
		to := end{a.config.ID, 1}
		a.Receive(1, b.seal(b.ports[1].sessions[to], protocol, data), s.now)
		a.Receive(1, data, s.now)
		for _, kind := range []packet.Kind{kindHello, kindChallenge, kindProof, kindSealed} {
			body := slices.Clone(data)
			if pending := a.attempt(a.ports[1], end{b.config.ID, 1}); kind == kindProof && pending != nil && len(body) > shareLen {
				copy(body[shareLen:], pending.key.PublicKey().Bytes())
			}
			a.Receive(1, append(b.header(b.ports[1], kind, Group, to).start(len(body)), body...), s.now)
		}
		s.run(1)
		for _, n := range a.List() {
			if closed && n.Name != "b" {
				t.Errorf("a stranger became a neighbor: %+v", n)
			}
		}
	})
}
