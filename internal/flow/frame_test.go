package flow

import (
	"bytes"
	"net/netip"
	"testing"

	"github.com/weirswitch/weir/internal/packet"
)

func TestPopLeavesNoRunt(t *testing.T) {
	ip := packet.Spec{Src: netip.MustParseAddr("10.0.0.1"), Dst: netip.MustParseAddr("10.0.0.2"), Proto: packet.ProtoUDP}.Frame()
	want := append(bytes.Clone(ip), make([]byte, packet.MinFrame)...)[:packet.MinFrame]
	for push, pop := range map[*Action]*Action{
		{Op: OpPushMPLS, Arg: 0x8847}: {Op: OpPopMPLS, Arg: uint32(packet.TypeIPv4)},
		{Op: OpPushPBB, Arg: 0x88e7}:  {Op: OpPopPBB},
	} {
		f := NewFrame(want)
		f.Apply(push)
		f = NewFrame(f.Bytes()[:packet.MinFrame])
		if f.Apply(pop); !bytes.Equal(f.Bytes(), want) {
			t.Errorf("after %v: %x", pop, f.Bytes())
		}
	}
}

func TestChecksumFollowsTheProtocol(t *testing.T) {
	for _, address := range []string{"10.0.0.1", "fd00::1"} {
		ip := netip.MustParseAddr(address)
		f := NewFrame(packet.Spec{Src: ip, Dst: ip, Proto: packet.ProtoTCP}.Frame())
		var l packet.Layout
		l.Parse(f.Bytes(), false)
		set := SetNumber(IPProto, 200)
		f.Apply(&set)
		segment := l.Transport(f.Bytes())
		if sum := packet.Sum(segment, packet.Sum(l.Addresses(f.Bytes()), uint64(200+len(segment)))); sum%0xffff != 0 {
			t.Errorf("%s: the segment sums to %#x", address, sum)
		}
	}
}
