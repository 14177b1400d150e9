/* The parser builds the key that internal/flow would build. It gives up on any
 * frame that it is unsure of, and the workers take that, which is always right.
 *
 * All of it is inlined, so a program pays only for the results that it reads.
 */
#pragma once

#include "checksum.h"
#include "headers.h"
#include "table.h"

/* packet.Traits, in their place in word 2 of a key. */
#define STACKED (1ULL << 52)
#define SERVICE_TAG (1ULL << 53)
#define IN_FABRIC (1ULL << 54)
#define IN_STEERED (1ULL << 55)
#define LAST_HOP (1ULL << 56)
#define OPENS (1ULL << 57)

#define KEY_TAGGED TAG_DROP_ELIGIBLE /* takes the place of that bit */

enum { PARSED, UNSURE };

/* A frame as a hook presents it. */
struct frame {
	u8 *start, *end;
	u32 beyond;        /* bytes after end, which cannot be read directly */
	u16 tag_type, tag; /* an outer tag that lies beside the bytes, if tag_type is not 0 */
	int segment;       /* it is still to be cut */
	int blind;         /* it may have an unfinished checksum, and the hook does not say where */
};

struct parse {
	/* The words after the first four come in two groups, and those of a group
	 * that the frame lacks are zero. */
	u64 key[WORDS];
	int ipv6, wrapped;
	u32 keyed;   /* the offset after the last byte that the key holds */
	u32 headers; /* the bytes that each piece of a segment repeats */
	/* The TCP or UDP checksum holds the sum of the pseudo-header, as a sender
	 * leaves it for its card. len is 0 otherwise. */
	struct {
		u32 len, at, field;
	} unfinished;
};

INLINE int fits(const struct frame *f, void *p, u32 size) { return (u8 *)p + size <= f->end; }
INLINE u32 offset(const struct frame *f, void *p) { return (u8 *)p - f->start; }

INLINE u64 rest(const struct frame *f, void *p)
{
	u64 readable = f->end - (u8 *)p;

	OPAQUE(readable); /* the verifier allows no other arithmetic on the end */
	return readable + f->beyond;
}

/* is_udp_tunnel goes by the payload's shape, since tunnels run on any port. */
INLINE int is_udp_tunnel(const struct frame *f, struct udp *udp, u32 len)
{
	struct udp_tunnel *t = (void *)(udp + 1);

	if (len < sizeof(*udp) + sizeof(*t) + sizeof(struct ipv4) || !fits(f, t, sizeof(*t)))
		return 0;
	if (t->geneve_type == GENEVE_ETHERNET)
		return 1;
	return t->flags & VXLAN_VALID && (t->inner.type == TYPE_IPV4 || t->inner.type == TYPE_IPV6 || is_tag(t->inner.type));
}

/* parse_transport reads a transport header, with len bytes to the end of the
 * packet, into word 2. addresses is the sum of the IP addresses, and icmp_proto
 * is the number of ICMP in this version of IP. */
INLINE int parse_transport(const struct frame *f, void *h, u32 proto, u32 icmp_proto, u32 len, u64 addresses, struct parse *p)
{
	u64 *word = &p->key[2];
	u32 at = offset(f, h), field, check;

	*word |= (u64)proto << 32;
	p->keyed = p->headers = at;
	if (proto == UDP) {
		struct udp *udp = h;
		if (len < sizeof(*udp) || !fits(f, udp, sizeof(*udp)) || (f->blind && is_udp_tunnel(f, udp, len)))
			return UNSURE;
		*word |= udp->ports;
		p->keyed += sizeof(udp->ports), p->headers += sizeof(*udp);
		field = offsetof(struct udp, check), check = udp->check;
	} else if (proto == TCP) {
		struct tcp *tcp = h;
		if (len < sizeof(*tcp) || !fits(f, tcp, sizeof(*tcp)))
			return UNSURE;
		*word |= tcp->ports;
		if ((tcp->flags & (TCP_SYN | TCP_ACK)) == TCP_SYN)
			*word |= OPENS;
		p->keyed += offsetof(struct tcp, window), p->headers += tcp->size >> 4 << 2;
		field = offsetof(struct tcp, check), check = tcp->check;
	} else if (proto == SCTP) {
		struct sctp *sctp = h;
		if (len < sizeof(*sctp) || !fits(f, sctp, sizeof(*sctp)) || f->blind)
			return UNSURE;
		*word |= sctp->ports;
		if (!sctp->verification)
			*word |= OPENS;
		p->keyed += offsetof(struct sctp, check), p->headers += sizeof(*sctp);
		return PARSED;
	} else if (proto == icmp_proto) {
		struct icmp *icmp = h;
		if (len < sizeof(*icmp) || !fits(f, icmp, sizeof(*icmp)))
			return UNSURE;
		*word |= (u32)icmp->type << 8 | (u32)icmp->code << 24;
		p->keyed += offsetof(struct icmp, check);
		return PARSED;
	} else {
		return f->blind && (proto == GRE || proto == IP_IN_IP || proto == IPV6_IN_IP) ? UNSURE : PARSED;
	}
	/* Whoever put a frame in an encapsulation has finished its checksum. */
	if (check && !p->wrapped && check == fold(addresses + (proto << 8) + bpf_htons(len)))
		p->unfinished.len = len, p->unfinished.at = at, p->unfinished.field = field;
	return PARSED;
}

INLINE int parse_ipv4(const struct frame *f, struct ipv4 *ip, struct parse *p)
{
	if (!fits(f, ip, sizeof(*ip)) || ip->version_and_size != IPV4_PLAIN || ip->fragment & IPV4_FRAGMENT)
		return UNSURE;
	u32 len = bpf_ntohs(ip->length);
	if (f->segment && !len) /* longer than the field can say */
		len = rest(f, ip);
	if (len < sizeof(*ip) || len > rest(f, ip))
		return UNSURE;
	p->key[2] |= (u64)ip->tos << 40;
	if (unlikely(ip->ttl <= 1))
		p->key[2] |= LAST_HOP;
	p->key[3] = AS(u64, ip->addresses);
	return parse_transport(f, ip + 1, ip->proto, ICMP, len - sizeof(*ip), halves(p->key[3]), p);
}

INLINE int parse_ipv6(const struct frame *f, struct ipv6 *ip, struct parse *p)
{
	if (!fits(f, ip, sizeof(*ip)))
		return UNSURE;
	u32 first = bpf_ntohl(ip->class_and_label), len = bpf_ntohs(ip->payload_length), proto = ip->proto;
	u64 addresses = 0;
	if (first >> 28 != 6 || len + sizeof(*ip) > rest(f, ip) || (proto != TCP && proto != UDP && proto != SCTP && proto != ICMPV6))
		return UNSURE;
	p->key[2] |= (u64)(u8)(first >> 20) << 40;
	if (ip->hops <= 1)
		p->key[2] |= LAST_HOP;
	p->key[3] = ip->class_and_label & IPV6_LABEL;
#pragma unroll
	for (int i = 0; i < GROUP; i++) {
		p->key[GROUP + i] = ip->addresses[i];
		addresses += halves(p->key[GROUP + i]);
	}
	p->ipv6 = 1;
	return parse_transport(f, ip + 1, proto, ICMPV6, len, addresses, p);
}

INLINE int read_outer_tag(u16 type, u16 control, struct parse *p)
{
	if (control & TAG_DROP_ELIGIBLE) /* the key has no room for it */
		return UNSURE;
	if (type == TYPE_SERVICE_VLAN)
		p->key[2] |= SERVICE_TAG;
	p->key[1] |= (u64)(control | KEY_TAGGED) << 48;
	return PARSED;
}

INLINE void read_addresses(struct ethernet *eth, struct parse *p)
{
	p->key[0] = AS(u64, eth->dst);
	p->key[1] = AS(u32, &eth->src[2]);
}

/* parse_untagged_ipv4 is parse for a frame whose type is known. */
INLINE int parse_untagged_ipv4(const struct frame *f, struct ethernet *eth, struct parse *p)
{
	read_addresses(eth, p);
	p->key[1] |= (u64)TYPE_IPV4 << 32;
	return parse_ipv4(f, (void *)(eth + 1), p);
}

/* parse fills the key from the innermost Ethernet header on. It reads up to two tags. */
INLINE int parse(const struct frame *f, struct ethernet *eth, struct parse *p)
{
	struct tag *tag = (void *)(eth + 1);

	if (!fits(f, tag, sizeof(*tag)))
		return UNSURE;
	u64 type = eth->type;
	read_addresses(eth, p);
	if (unlikely(f->tag_type || is_tag(type))) {
		if (f->tag_type ? read_outer_tag(f->tag_type, f->tag, p) : read_outer_tag(type, tag->control, p))
			return UNSURE;
		if (!f->tag_type)
			type = tag++->next_type;
		if (is_tag(type)) {
			if (!fits(f, tag, sizeof(*tag)))
				return UNSURE;
			p->key[2] |= STACKED;
			type = tag++->next_type;
		}
	}
	p->key[1] |= type << 32;

	void *body = tag;
	if (likely(type == TYPE_IPV4))
		return parse_ipv4(f, body, p);
	if (type == TYPE_IPV6)
		return parse_ipv6(f, body, p);
	p->keyed = p->headers = offset(f, body);
	if (type == TYPE_MPLS || type == TYPE_MPLS_GROUP || type == TYPE_PBB) {
		struct shim *shim = body;
		if (!fits(f, shim, sizeof(*shim)) || f->blind)
			return UNSURE;
		p->key[3] = AS(u32, shim->label);
		p->keyed += sizeof(shim->label);
		return PARSED;
	}
	return bpf_ntohs(type) < TYPE_FIRST || type == TYPE_ARP || is_tag(type) ? UNSURE : PARSED;
}

INLINE int in_fabric(const struct frame *f, struct ethernet *eth)
{
	return fits(f, eth, sizeof(struct fabric) + sizeof(*eth)) && is_fabric(eth);
}

/* read_fabric returns the frame inside the header. */
INLINE struct ethernet *read_fabric(struct fabric *h, struct parse *p)
{
	p->key[8] = mac_at(h->outer.dst) | (u64)h->hops << 48 | (u64)h->purpose << 56;
	p->key[9] = mac_at(h->outer.src) | (u64)h->group << 48;
	p->key[10] = (u64)h->entropy << 56;
	p->key[2] = IN_FABRIC;
	p->wrapped = 1;
	return (void *)(h + 1);
}

/* parse_any fills the key from any frame, and looks inside Weir's encapsulations if told to. */
INLINE int parse_any(const struct frame *f, int unwrap, struct parse *p)
{
	struct ethernet *eth = (void *)f->start;

	if (unwrap && !f->tag_type) {
		/* A header that is there but out of reach must not pass for a payload. */
		if (f->beyond && !fits(f, eth, sizeof(struct fabric) + STEERED_SIZE + sizeof(*eth)) &&
		    (!fits(f, eth, sizeof(*eth)) || eth->type == TYPE_WEIR || eth->type == TYPE_STEERED))
			return UNSURE;
		if (in_fabric(f, eth))
			eth = read_fabric((void *)eth, p);
		if (fits(f, eth, STEERED_SIZE + sizeof(*eth)) && eth->type == TYPE_STEERED) {
			struct steered *h = (void *)eth;
			p->key[10] |= mac_at(h->outer.dst) | (u64)h->info << 48;
			p->key[11] = mac_at(h->outer.src);
			p->key[2] |= IN_STEERED;
			p->wrapped = 1;
			eth = (void *)h + STEERED_SIZE;
		}
	}
	return parse(f, eth, p);
}
