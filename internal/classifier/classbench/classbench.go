// Package classbench reads and imitates ClassBench's access lists, for tests
// and benchmarks.
package classbench

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"

	"github.com/weirswitch/weir/internal/flow"
	"github.com/weirswitch/weir/internal/packet"
	"github.com/weirswitch/weir/internal/textfile"
)

// Filter is one rule of a list. Earlier filters win.
type Filter struct {
	Src, Dst           netip.Prefix
	SrcPorts, DstPorts [2]uint16
	Proto, ProtoMask   uint8
}

// Sets returns the lists in the folder $CLASSBENCH or ../shared/classbench
// beside the repository, if there is one, and always a made-up list.
func Sets() (map[string][]Filter, error) {
	sets := map[string][]Filter{"made_up": madeUp(1000)}
	_, source, _, _ := runtime.Caller(0)
	paths, _ := filepath.Glob(filepath.Join(cmp.Or(os.Getenv("CLASSBENCH"), filepath.Join(source, "../../../../../shared/classbench")), "*k"))
	for _, path := range paths {
		text, err := textfile.Read(path)
		if err != nil {
			return nil, err
		}
		for line := range strings.Lines(text) {
			var f Filter
			var src, dst string
			if _, err = fmt.Sscanf(line, "@%s %s %d : %d %d : %d %v/%v", &src, &dst, &f.SrcPorts[0], &f.SrcPorts[1], &f.DstPorts[0], &f.DstPorts[1], &f.Proto, &f.ProtoMask); err == nil {
				err = errors.Join(f.Src.UnmarshalText([]byte(src)), f.Dst.UnmarshalText([]byte(dst)))
			}
			if err != nil {
				return nil, fmt.Errorf("%s: %w", path, err)
			}
			sets[filepath.Base(path)] = append(sets[filepath.Base(path)], f)
		}
	}
	return sets, nil
}

func madeUp(n int) []Filter {
	r := rand.New(rand.NewPCG(1, 1))
	prefix := func() netip.Prefix {
		return netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(r.IntN(4)), byte(r.IntN(16)), byte(r.Uint32())}), []int{16, 24, 24, 32, 32}[r.IntN(5)]).Masked()
	}
	ports := [][2]uint16{{0, 65535}, {0, 65535}, {1024, 65535}, {80, 80}, {443, 443}, {5000, 5010}}
	list := make([]Filter, n)
	for i := range list {
		list[i] = Filter{prefix(), prefix(), ports[r.IntN(3)], ports[r.IntN(6)], []uint8{6, 17}[r.IntN(2)], 0xff}
	}
	return list
}

// Matches expands the filter's port ranges.
func (f Filter) Matches() (list []flow.Match) {
	var m flow.Match
	m.With(flow.EthType, uint64(packet.TypeIPv4)).WithPrefix(flow.IPv4Src, f.Src).WithPrefix(flow.IPv4Dst, f.Dst)
	m.Key.Set(flow.IPProto, uint64(f.Proto&f.ProtoMask))
	m.Mask.Set(flow.IPProto, uint64(f.ProtoMask))
	for src, srcMask := range flow.Range(f.SrcPorts[0], f.SrcPorts[1]) {
		for dst, dstMask := range flow.Range(f.DstPorts[0], f.DstPorts[1]) {
			m.Key.Set(flow.SrcPort, uint64(src))
			m.Mask.Set(flow.SrcPort, uint64(srcMask))
			m.Key.Set(flow.DstPort, uint64(dst))
			m.Mask.Set(flow.DstPort, uint64(dstMask))
			list = append(list, m)
		}
	}
	return list
}

// Probe is a random key inside the filter.
func (f Filter) Probe(r *rand.Rand) (k flow.Key) {
	k.Set(flow.EthType, uint64(packet.TypeIPv4))
	k.Set(flow.IPProto, uint64(f.Proto&f.ProtoMask|uint8(r.Uint32())&^f.ProtoMask))
	k.Set(flow.IPv4Src, flow.Number(f.Src.Masked().Addr().AsSlice())|uint64(r.Uint32())>>f.Src.Bits())
	k.Set(flow.IPv4Dst, flow.Number(f.Dst.Masked().Addr().AsSlice())|uint64(r.Uint32())>>f.Dst.Bits())
	k.Set(flow.SrcPort, uint64(f.SrcPorts[0])+r.Uint64N(uint64(f.SrcPorts[1]-f.SrcPorts[0])+1))
	k.Set(flow.DstPort, uint64(f.DstPorts[0])+r.Uint64N(uint64(f.DstPorts[1]-f.DstPorts[0])+1))
	return k
}

// Scan is the index of the first filter that holds the key, or -1.
func Scan(list []Filter, k *flow.Key) int {
	src, dst := k.IPs()
	from, to := k.Ports()
	return slices.IndexFunc(list, func(f Filter) bool {
		return to >= f.DstPorts[0] && to <= f.DstPorts[1] && from >= f.SrcPorts[0] && from <= f.SrcPorts[1] &&
			(uint8(k.Proto())^f.Proto)&f.ProtoMask == 0 && f.Src.Contains(src) && f.Dst.Contains(dst)
	})
}
