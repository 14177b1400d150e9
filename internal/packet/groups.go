package packet

import (
	"net/netip"
	"slices"
)

// Messages of IGMP (RFC 3376) and MLD (RFC 3810).
const (
	igmpQuery, igmpJoin1, igmpJoin2, igmpLeave, igmpReport = 0x11, 0x12, 0x16, 0x17, 0x22
	mldQuery, mldJoin, mldLeave, mldReport                 = 130, 131, 132, 143
)

// Membership reads an IGMP or MLD message, and reports whether the frame is one.
// It calls note for each group that the sender joins or leaves. A host that
// wants some sources of a group counts as wanting all.
func (l *Layout) Membership(frame []byte, note func(group netip.Addr, joined bool)) bool {
	h, size, groupAt := l.Transport(frame), 4, 4
	switch {
	case l.Type == TypeIPv4 && l.Proto == ProtoIGMP:
	case l.Type == TypeIPv6 && l.Proto == ProtoICMPv6 && h != nil && (h[0] >= mldQuery && h[0] <= mldLeave || h[0] == mldReport):
		size, groupAt = 16, 8
	default:
		return false
	}
	if len(h) < groupAt+size {
		return true
	}
	switch h[0] {
	case igmpJoin1, igmpJoin2, mldJoin, igmpLeave, mldLeave:
		group, _ := netip.AddrFromSlice(h[groupAt:][:size])
		note(group, h[0] != igmpLeave && h[0] != mldLeave)
	case igmpReport, mldReport:
		const isInclude, toInclude, blockSources = 1, 3, 6
		for n, rest := be.Uint16(h[6:]), h[8:]; n > 0 && len(rest) >= 4+size; n-- {
			kind, sources := rest[0], int(be.Uint16(rest[2:]))
			if group, _ := netip.AddrFromSlice(rest[4:][:size]); kind != blockSources {
				note(group, sources > 0 || kind != isInclude && kind != toInclude)
			}
			rest = rest[min(len(rest), 4+size*(1+sources)+4*int(rest[1])):]
		}
	}
	return true
}

// GroupQueries builds the IGMP and MLD frames that ask one host for its groups,
// to be answered within a second.
func GroupQueries(dst, src MAC, src4, src6 netip.Addr) [2][]byte {
	const robustness, interval = 2, 125
	igmp := []byte{igmpQuery, 10, 0, 0, 0, 0, 0, 0, robustness, interval, 0, 0}
	FinishAt(igmp, igmp[2:])
	mld := Spec{DstMAC: dst, SrcMAC: src, Src: src6, Dst: netip.IPv6LinkLocalAllNodes(), Proto: ProtoICMPv6, TTL: 1, SrcPort: mldQuery,
		Payload: append(append(be.AppendUint16(nil, 1000), make([]byte, 18)...), robustness, interval, 0, 0)}.Frame()
	routerAlert := []byte{byte(ProtoICMPv6), 0, 5, 2, 0, 0, 1, 0}
	mld = slices.Insert(mld, EthernetLen+IPv6Len, routerAlert...)
	be.PutUint16(mld[EthernetLen+4:], uint16(len(mld)-EthernetLen-IPv6Len))
	mld[EthernetLen+6] = byte(ProtoHopByHop)
	return [2][]byte{Spec{DstMAC: dst, SrcMAC: src, Src: src4, Dst: netip.AddrFrom4([4]byte{224, 0, 0, 1}), Proto: ProtoIGMP, TTL: 1, Payload: igmp}.Frame(), mld}
}

// Quoted returns the frame that an ICMP error quotes, as its sender sent it but
// cut after the start of the transport header, or nil if this is no such error.
func (l *Layout) Quoted(frame []byte) []byte {
	const icmpHeader = 8
	h := l.Transport(frame)
	if len(h) < icmpHeader+IPv4Len+8 || !l.Proto.IsICMP(l.Type) || !IsICMPError(l.Type, h[0]) {
		return nil
	}
	// A quotation may end after the ports, so it is padded, and its length set to fit.
	eth := Ethernet(frame[l.L2:])
	quoted := slices.Concat(AppendEthernet(nil, eth.Src(), eth.Dst(), l.Type), h[icmpHeader:min(len(h), 256)], make([]byte, IPv6Len))
	if ip := quoted[EthernetLen:]; l.Type == TypeIPv4 {
		be.PutUint16(ip[2:], uint16(len(ip)))
	} else {
		be.PutUint16(ip[4:], uint16(len(ip)-IPv6Len))
	}
	return quoted
}

// IsICMPError reports a type of ICMP that says why a packet was not delivered, and quotes it.
func IsICMPError(t EtherType, kind uint8) bool {
	const unreachable, timeExceeded, parameterProblem, lastError6 = 3, 11, 12, 4
	if t == TypeIPv6 {
		return kind >= 1 && kind <= lastError6
	}
	return kind == unreachable || kind == timeExceeded || kind == parameterProblem
}
