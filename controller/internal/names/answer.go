package names

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"
	"go.uber.org/zap"

	"github.com/weirswitch/weir/controller/internal/registry"
	"github.com/weirswitch/weir/internal/packet"
)

const (
	ttl             = 10 // seconds; short, because hosts come and go
	upstreamTimeout = 2 * time.Second
	timeLabel       = "at-20060102-150405"
)

// answer gives the reply, or a function that may take long to find it.
func (s *server) answer(ctx context.Context, q *query) (reply *dns.Msg, later func() *dns.Msg) {
	switch opt := q.IsEdns0(); {
	case q.Opcode != dns.OpcodeQuery:
		return q.reply(dns.RcodeNotImplemented), nil
	case len(q.Question) != 1:
		return q.reply(dns.RcodeFormatError), nil
	case opt != nil && opt.Version() != 0:
		return q.reply(dns.RcodeBadVers), nil
	case q.Question[0].Qclass != dns.ClassINET || q.asks(dns.TypeAXFR) || q.asks(dns.TypeIXFR):
		return q.reply(dns.RcodeRefused), nil
	}
	domain, upstream := s.Zone()
	q.domain = dns.CanonicalName(domain)
	name := dns.CanonicalName(q.Question[0].Name)
	if dns.IsSubDomain("who."+q.domain, name) && name != "who."+q.domain {
		return nil, func() *dns.Msg { return s.who(q, strings.TrimSuffix(name, ".who."+q.domain)) }
	}
	relays := len(upstream) > 0 && s.MayForward(q.asker)
	if reply = s.local(q, name, relays); reply == nil && relays {
		return nil, func() *dns.Msg { return s.forward(ctx, q, upstream) }
	}
	reply = cmp.Or(reply, q.reply(dns.RcodeRefused))
	reply.RecursionAvailable = relays
	return reply, nil
}

func (q *query) asks(kind uint16) bool { return q.Question[0].Qtype == kind }

func (q *query) header(kind uint16) dns.RR_Header {
	return dns.RR_Header{Name: q.Question[0].Name, Rrtype: kind, Class: dns.ClassINET, Ttl: ttl}
}

func (q *query) soa() dns.RR {
	return &dns.SOA{
		Hdr: dns.RR_Header{Name: q.domain, Rrtype: dns.TypeSOA, Class: dns.ClassINET, Ttl: ttl},
		Ns:  registry.PortalName + "." + q.domain, Mbox: "hostmaster." + q.domain, Serial: 1, Refresh: 3600, Retry: 600, Expire: 86400, Minttl: ttl,
	}
}

// found replies with those of a name's records that were asked for.
func (q *query) found(exists bool, records ...dns.RR) *dns.Msg {
	reply := q.reply(dns.RcodeNameError)
	if reply.Authoritative = true; exists {
		reply.Rcode = dns.RcodeSuccess
		reply.Answer = slices.DeleteFunc(records, func(r dns.RR) bool { return !q.asks(r.Header().Rrtype) && !q.asks(dns.TypeANY) })
	}
	if len(reply.Answer) == 0 && dns.IsSubDomain(q.domain, q.Question[0].Name) {
		reply.Ns = []dns.RR{q.soa()}
	}
	return reply
}

// local is nil for a name that is not this network's.
func (s *server) local(q *query, name string, relays bool) *dns.Msg {
	if name == q.domain {
		return q.found(true, q.soa())
	}
	if ip, ok := reversed(name); ok {
		if host, ours := s.Reverse(ip); ours {
			return q.found(host != "", &dns.PTR{Hdr: q.header(dns.TypePTR), Ptr: host + "." + q.domain})
		}
	}
	inside := dns.IsSubDomain(q.domain, name)
	if !inside && dns.CountLabel(name) != 1 {
		return nil
	}
	relative := strings.TrimSuffix(strings.TrimSuffix(name, "."+q.domain), ".")
	addrs, exists := s.Lookup(q.asker, relative)
	var records []dns.RR
	var port uint16
	if !exists && s.Service != nil {
		if addrs, port, exists = s.Service(q.asker, relative); exists {
			records = append(records, &dns.SRV{Hdr: q.header(dns.TypeSRV), Port: port, Target: relative + "." + q.domain})
		}
	}
	if !inside && !exists && relays && !q.asks(dns.TypeA) && !q.asks(dns.TypeAAAA) {
		return nil // about a top-level domain, such as its keys
	}
	for _, a := range addrs {
		if a.Is4() {
			records = append(records, &dns.A{Hdr: q.header(dns.TypeA), A: a.AsSlice()})
		} else {
			records = append(records, &dns.AAAA{Hdr: q.header(dns.TypeAAAA), AAAA: a.AsSlice()})
		}
	}
	if port != 0 {
		for _, r := range records {
			r.Header().Ttl = 0 // no cache may pass it to another asker
		}
	}
	return q.found(exists || name == "who."+q.domain, records...)
}

// reversed reads a whole address under in-addr.arpa or ip6.arpa.
func reversed(name string) (netip.Addr, bool) {
	labels := dns.SplitDomainName(name)
	slices.Reverse(labels)
	var ip netip.Addr
	switch {
	case len(labels) == 2+4 && strings.HasSuffix(name, ".in-addr.arpa."):
		ip, _ = netip.ParseAddr(strings.Join(labels[2:], "."))
	case len(labels) == 2+32 && strings.HasSuffix(name, ".ip6.arpa."):
		if raw, err := hex.DecodeString(strings.Join(labels[2:], "")); err == nil {
			ip, _ = netip.AddrFromSlice(raw)
		}
	}
	return ip, ip.IsValid()
}

func (s *server) who(q *query, subject string) *dns.Msg {
	at := time.Now()
	if dot := strings.LastIndex(subject, "."); dot > 0 && strings.HasPrefix(subject[dot+1:], "at-") {
		var err error
		if at, err = time.Parse(timeLabel, subject[dot+1:]); err != nil {
			return q.found(false)
		}
		subject = subject[:dot]
	}
	if mac, err := packet.ParseMAC(subject); err == nil && strings.Count(subject, "-") == 5 {
		subject = mac.String()
	}
	lines, err := s.Who(q.asker, subject, at)
	if errors.Is(err, ErrRefused) {
		return q.reply(dns.RcodeRefused)
	} else if err != nil {
		s.Log.Debug("the journal did not answer", zap.Error(err))
		return q.reply(dns.RcodeServerFailure)
	}
	var records []dns.RR
	for _, line := range lines {
		record := &dns.TXT{Hdr: q.header(dns.TypeTXT)}
		record.Hdr.Ttl = 0 // no cache may pass it to another asker
		for piece := range slices.Chunk([]byte(line), 255) {
			record.Txt = append(record.Txt, strings.ReplaceAll(string(piece), `\`, `\\`))
		}
		records = append(records, record)
	}
	return q.found(len(lines) > 0, records...)
}

// forward asks each upstream server in turn. Only the question is passed on, under a new ID.
func (s *server) forward(ctx context.Context, q *query, upstream []string) *dns.Msg {
	out := new(dns.Msg).SetQuestion(q.Question[0].Name, q.Question[0].Qtype)
	opt := q.IsEdns0()
	out.CheckingDisabled = q.CheckingDisabled
	out.SetEdns0(maxDatagram, opt != nil && opt.Do())
	client := dns.Client{Net: q.network, Timeout: upstreamTimeout}
	for _, address := range upstream {
		if _, _, err := net.SplitHostPort(address); err != nil {
			address = net.JoinHostPort(address, "53")
		}
		reply, _, err := client.ExchangeContext(ctx, out, address)
		if err != nil || !reply.Response || reply.Rcode != dns.RcodeSuccess && reply.Rcode != dns.RcodeNameError ||
			len(reply.Question) != 1 || !strings.EqualFold(reply.Question[0].Name, q.Question[0].Name) || !q.asks(reply.Question[0].Qtype) {
			s.Log.Debug("an upstream DNS server gave no usable answer", zap.String("server", address), zap.Error(err))
			continue
		}
		reply.Id, reply.Question, reply.RecursionDesired, reply.Authoritative, reply.Extra = q.Id, q.Question, q.RecursionDesired, false, nil
		return reply
	}
	return q.reply(dns.RcodeServerFailure)
}
