package fabric

import (
	"testing"
	"time"
)

// FuzzMessages gives a switch link state and a message of the directory, as if
// from a neighbor, and then lets the fabric run on what it has been told.
func FuzzMessages(f *testing.F) {
	advert := func(id int, sequence uint64) []byte {
		self, peer := switchID(id), switchID(0)
		b := be.AppendUint64(append([]byte{0x11}, self[:]...), sequence)
		b = append(b, 0, 60, 0, 0, 0, 1, 1, 1, 1, 1, 's')
		b = be.AppendUint16(append(be.AppendUint16(b, firstLink+1), peer[:]...), firstLink+1)
		return be.AppendUint64(append(append(b, 0, 0, 0, 1, 0x21), peer[:]...), sequence)
	}
	f.Add([]byte{}, be.AppendUint32([]byte{version, acknowledgement}, 1))
	for v := claim; v <= hint; v++ {
		b := be.AppendUint32([]byte{version, reliable}, 1)
		h := new(network).newStation()
		for _, k := range []key{{mac: h.mac}, {ip: h.ip}, {ip: h.ip6}} {
			b = entry{topic: topic{verb: v, key: k}, mac: h.mac, at: switchID(2)}.append(b)
		}
		f.Add(advert(int(v)-1, 1<<40), b)
	}
	f.Fuzz(func(t *testing.T, linkState, directory []byte) {
		n := newNetwork(t, 1).ring(3, 0)
		a, b := n.host(0, Port{}), n.host(1, Port{})
		n.wait(time.Second)
		n.introduce(a, b)
		c := n.nodes[0].core
		c.mesh.Receive(n.peer(spot{0, firstLink + 1}), linkState)
		c.receive(switchID(1), directory)
		n.wait(2 * tick)
		if heard := n.send(a, a.to(b)); heard[b] > 1 {
			t.Errorf("a frame arrived %d times", heard[b])
		}
	})
}
