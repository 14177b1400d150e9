package tree

import (
	"bytes"
	"slices"
	"testing"

	"github.com/weirswitch/weir/internal/packet"
)

// FuzzAdvert takes adverts, each after its length, from three neighbors in turn.
func FuzzAdvert(f *testing.F) {
	var seed []byte
	for i, path := range [][]packet.MAC{{id(1), id(5)}, {id(2)}, {id(3), id(0)}, nil} {
		b := Advert{Serial: uint32(i), Path: path}.Append(nil, 1)
		seed = append(append(seed, byte(len(b))), b...)
		f.Add(slices.Clone(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		m := New(id(0))
		for i := 0; len(data) > 0; i++ {
			b := data[1:min(len(data), 1+int(data[0]))]
			if data = data[1+len(b):]; len(b) == 1 {
				_, attempt := m.Trying()
				m.Answered(attempt)
			}
			if a, replica, ok := ReadAdvert(b); ok {
				if !bytes.Equal(a.Append(nil, replica), b) {
					t.Fatalf("%x came back changed", b)
				}
				m.Hear(key(i%3, 1+i%3), a)
			}
			m.Tick()
			if path := m.Advert().Path; len(path) > MaxDepth+1 {
				t.Fatalf("advertised %d hops", len(path))
			}
		}
	})
}
