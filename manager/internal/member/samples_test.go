package member

import (
	"slices"
	"testing"

	"github.com/weirswitch/weir/internal/control"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/manager/internal/neighbor"
)

// The samples' certificates have expired, which matters only in a handshake.
func TestSampleJoinFileAndRenewal(t *testing.T) {
	first, err := Load("testdata/v1/join", t.TempDir())
	if err != nil || first.Name != "s1" || first.ID.String() != "da:cb:f9:22:ac:12" {
		t.Fatal(first, err)
	}
	renewed, err := Load("testdata/v1/join", "testdata/v1")
	if err != nil || renewed.ID != first.ID || !renewed.Expires.After(first.Expires) {
		t.Fatal(renewed, err)
	}
}

func TestSampleRevoked(t *testing.T) {
	revoked, err := restore[[control.MaxReplicas][]packet.MAC]("testdata/v1", revokedFile)
	if err != nil || !slices.Equal(revoked[0], []packet.MAC{packet.MACFrom(0x26315534974a)}) {
		t.Fatal(revoked, err)
	}
}

func TestSampleBars(t *testing.T) {
	bars, err := restore[[]neighbor.Bar]("testdata/v1", barsFile)
	if err != nil || !slices.Equal(bars, []neighbor.Bar{{Port: "eth1", ID: packet.MACFrom(0x26315534974a), Name: "s2", MAC: packet.MACFrom(0x020000000002)}}) {
		t.Fatal(bars, err)
	}
}
