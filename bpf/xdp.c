//go:build ignore

/* The kernel path. One copy of this program runs on each port. It builds the
 * key that internal/flow would build, looks it up in the tables that
 * datapath/internal/table writes, and carries out a simple entry. Any frame
 * that it is unsure of goes to the workers, which is always right.
 *
 * An entry never changes while the index points at it, and is not reused
 * until every running program has ended. Each read depends for its address on
 * the read before, so no barrier is needed, on arm64 either.
 */
#include <linux/bpf.h>
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

typedef __u8 u8;
typedef __u16 u16;
typedef __u32 u32;
typedef __u64 u64;

#define INLINE static __always_inline
#define likely(x) __builtin_expect(!!(x), 1)
#define unlikely(x) __builtin_expect(!!(x), 0)
#define AT(type, p, offset) (*(type *)((u8 *)(p) + (offset)))
#define ONCE(x) (*(volatile typeof(x) *)&(x))
#define OPAQUE(x) asm volatile("" : "+r"(x)) /* keeps a bound where the verifier sees it */
#define TYPE(t) bpf_htons(t)

enum { ETH = 14, TAG = 4, IPV4 = 20, IPV6 = 40, FABRIC = 20, STEERED = 15, KIND_DATA = 0x80, KIND_FABRIC = 0x81 };
enum { ICMP = 1, TCP = 6, UDP = 17, ICMPV6 = 58, SCTP = 132 };
enum { GROUP = 4, WORDS = 12, WAYS = 4, HEADER = 40, BLOCKED_BITS = 10 };

/* packet.Traits, in their place in word 2 of a key. */
#define SERVICE_TAG (1ULL << 53)
#define IN_FABRIC (1ULL << 54)
#define IN_STEERED (1ULL << 55)
#define LAST_HOP (1ULL << 56)
#define OPENS (1ULL << 57)

#define HAS_IPV6 (1U << 31)    /* in a tag: the key has bits in words 4 to 7 */
#define HAS_WRAPPER (1U << 30) /* and in words 8 to 11 */
#define ONE_FRAME (1ULL << 36) /* a counter holds frames above bytes */

enum verb { TO_WORKERS, FORWARD, EDIT, DROP };
enum flag { BYPASS = 1, HAS_BLOCKED = 2, UNWRAP = 4, DIVERT = 8 };

struct entry {
	u32 tag;
	u16 out, max_len;
	u8 verb, pop, push, unused[5];
	u64 count, workers_count;
	u64 key[WORDS];
	u8 header[HEADER];
	u8 bookkeeping[24];
};

struct bucket {
	u32 slot[WAYS]; /* 8 bits of hash above 24 of entry number; 0 is empty */
};

struct blocked_bucket {
	struct {
		u64 key, count;
	} slot[WAYS];
};

struct port {
	u32 flags, tag;
	u32 number, bucket_mask;
	u32 seed[2 * WORDS];
	u64 mask[2][WORDS]; /* chosen by the tag's lowest bit */
} port SEC(".data.port");

volatile const u32 max_len, generic, frags;

#define ARRAY(name, kind, element, flags) \
	struct {                          \
		__uint(type, kind);       \
		__type(key, u32);         \
		__type(value, element);   \
		__uint(max_entries, 1);   \
		__uint(map_flags, flags); \
	} name SEC(".maps")

ARRAY(buckets, BPF_MAP_TYPE_ARRAY, struct bucket, BPF_F_MMAPABLE);
ARRAY(entries, BPF_MAP_TYPE_ARRAY, struct entry, BPF_F_MMAPABLE);
ARRAY(blocked, BPF_MAP_TYPE_ARRAY, struct blocked_bucket, BPF_F_MMAPABLE);
ARRAY(egress, BPF_MAP_TYPE_DEVMAP, u32, 0);
ARRAY(sockets, BPF_MAP_TYPE_XSKMAP, u32, 0);

INLINE u8 *start_of(struct xdp_md *ctx) { return (u8 *)(long)ctx->data; }
INLINE u8 *end_of(struct xdp_md *ctx) { return (u8 *)(long)ctx->data_end; }
INLINE int to_workers(struct xdp_md *ctx) { return bpf_redirect_map(&sockets, ctx->rx_queue_index, XDP_DROP); }
INLINE u64 halves(u64 word) { return (u32)word + (word >> 32); }

INLINE u16 fold(u64 sum)
{
	sum = halves(sum);
	sum = (sum & 0xffff) + (sum >> 16);
	sum = (sum & 0xffff) + (sum >> 16);
	return sum + (sum >> 16);
}

/* The functions that are not static are verified once, whoever calls them. */

/* sum_tail adds up fewer than 64 bytes, or gives -1. */
__noinline int sum_tail(struct xdp_md *ctx, u64 at, u64 len)
{
	u64 sum = 0;

	if (at > 8192)
		return -1;
	u8 *p = start_of(ctx) + at, *end = end_of(ctx);
#pragma unroll
	for (int size = 32; size; size /= 2) {
		if (!(len & size))
			continue;
		if (p + size > end)
			return -1;
#pragma unroll
		for (int i = 0; i + 4 <= size; i += 4)
			sum += AT(u32, p, i);
		sum += size == 2 ? AT(u16, p, 0) : size == 1 ? *p : 0;
		p += size;
	}
	return fold(sum);
}

/* finish stores the checksum of len bytes in their field, as packet.FinishAt does. */
__noinline int finish(struct xdp_md *ctx, u64 at, u64 len, u64 field)
{
	if (at > 128 || len > 4095)
		return -1;
	int tail = sum_tail(ctx, at + (len & ~63), len & 63);
	if (tail < 0)
		return -1;
	u8 *p = start_of(ctx) + at, *end = end_of(ctx), *check = p;
	u64 sum = tail;
	OPAQUE(len);
#pragma nounroll
	for (u64 done = 64; done <= len && done < 4096; done += 64, p += 64) {
		OPAQUE(p);
		if (p + 64 > end)
			return -1;
#pragma unroll
		for (int i = 0; i < 64; i += 4)
			sum += AT(u32, p, i);
	}
	OPAQUE(field); /* bounded here, because Linux 6.1 forgets the bound of a value on the stack */
	if (field > 16)
		return -1;
	check += field;
	if (check + 2 > end)
		return -1;
	AT(u16, check, 0) = (u16)~fold(sum) ?: 0xffff;
	return 0;
}

__noinline int is_blocked(u64 mac, u64 len)
{
	u64 key = mac | (u64)port.number << 48;
#pragma unroll
	for (int f = 0; f < 2; f++) {
		u32 at = key * (AT(u64, port.seed, 8 * f) | 1) >> (64 - BLOCKED_BITS);
		struct blocked_bucket *b = bpf_map_lookup_elem(&blocked, &at);
#pragma unroll
		for (int i = 0; b && i < WAYS; i++) {
			if (ONCE(b->slot[i].key) == key) {
				__sync_fetch_and_add(&b->slot[i].count, ONE_FRAME + len);
				return 1;
			}
		}
	}
	return 0;
}

/* A parse is a key under construction. The words after the narrow ones come in
 * two groups, and those of a group that the frame lacks are zero. */
struct parse {
	u64 key[WORDS];
	int ipv6, wrapped;
};

/* transport reads a transport header of len bytes into word 2. addresses is
 * the sum of the IP addresses, for finishing a checksum that the sender left. */
INLINE int transport(struct xdp_md *ctx, u8 *h, u8 *end, u32 proto, u32 len, u64 addresses, u64 *word)
{
	u32 field, check;

	*word |= (u64)proto << 32;
	if (proto == UDP) {
		if (len < 8 || h + 8 > end)
			return -1;
		field = 6, check = AT(u16, h, 6);
	} else if (proto == TCP) {
		if (len < 20 || h + 20 > end)
			return -1;
		if ((h[13] & 0x12) == 0x02)
			*word |= OPENS;
		field = 16, check = AT(u16, h, 16);
	} else if (proto == SCTP) {
		if (len < 12 || h + 12 > end)
			return -1;
		field = check = 0;
	} else if (proto == ICMP || proto == ICMPV6) {
		if (len < 4 || h + 4 > end)
			return -1;
		*word |= (u32)h[0] << 8 | (u32)h[1] << 24;
		return 0;
	} else {
		return 0;
	}
	*word |= AT(u32, h, 0);
	/* Whoever put a frame in an encapsulation has finished its checksum. */
	if (!check || *word & (IN_FABRIC | IN_STEERED) || check != fold(addresses + (proto << 8) + bpf_htons(len)))
		return 0;
	/* In generic mode the kernel would finish the checksum a second time. */
	return generic ? -1 : finish(ctx, h - start_of(ctx), len, field);
}

/* parse fills the words of the key from the innermost Ethernet header on. */
INLINE int parse(struct xdp_md *ctx, u8 *eth, u8 *end, struct parse *p)
{
	u64 *key = p->key;

	if (eth + ETH + TAG > end)
		return -1;
	u8 *body = eth + ETH;
	u64 type = AT(u16, eth, 12);
	key[0] = AT(u64, eth, 0);
	key[1] = AT(u32, eth, 8);
	if (unlikely(type == TYPE(0x8100) || type == TYPE(0x88a8))) {
		u64 tag = AT(u16, eth, 14);
		if (tag & TYPE(0x1000)) /* the key has no room for the drop-eligible bit */
			return -1;
		if (type == TYPE(0x88a8))
			key[2] |= SERVICE_TAG;
		key[1] |= (tag | TYPE(0x1000)) << 48;
		type = AT(u16, eth, 16);
		body += TAG;
	}
	key[1] |= type << 32;

	if (likely(type == TYPE(0x0800))) {
		if (body + IPV4 > end || body[0] != 0x45 || AT(u16, body, 6) & TYPE(0x3fff))
			return -1;
		u32 len = bpf_ntohs(AT(u16, body, 2));
		if (len < IPV4 || len > end - body)
			return -1;
		key[2] |= (u64)body[1] << 40;
		if (unlikely(body[8] <= 1))
			key[2] |= LAST_HOP;
		key[3] = AT(u64, body, 12);
		return transport(ctx, body + IPV4, end, body[9], len - IPV4, halves(key[3]), &key[2]);
	}
	if (type == TYPE(0x86dd)) {
		if (body + IPV6 > end || body[0] >> 4 != 6)
			return -1;
		u32 len = bpf_ntohs(AT(u16, body, 4)), proto = body[6];
		u64 addresses = 0;
		if (len + IPV6 > end - body || (proto != TCP && proto != UDP && proto != SCTP && proto != ICMPV6))
			return -1;
		key[2] |= (u64)(u8)(bpf_ntohs(AT(u16, body, 0)) >> 4) << 40;
		if (body[7] <= 1)
			key[2] |= LAST_HOP;
		key[3] = AT(u32, body, 0) & bpf_htonl(0xfffff);
#pragma unroll
		for (int i = 0; i < 4; i++) {
			key[4 + i] = AT(u64, body, 8 + 8 * i);
			addresses += halves(key[4 + i]);
		}
		p->ipv6 = 1;
		return transport(ctx, body + IPV6, end, proto, len, addresses, &key[2]);
	}
	if (type == TYPE(0x8847) || type == TYPE(0x8848) || type == TYPE(0x88e7)) {
		if (body + 18 > end)
			return -1;
		key[3] = AT(u32, body, 0);
		return 0;
	}
	return bpf_ntohs(type) < 0x600 || type == TYPE(0x0806) || type == TYPE(0x8100) || type == TYPE(0x88a8) ? -1 : 0;
}

/* mix is one step of the NH hash of UMAC (RFC 4418). */
INLINE u64 mix(u64 word, int i)
{
	return (u64)(u32)((u32)word + port.seed[2 * i]) * (u32)((word >> 32) + port.seed[2 * i + 1]);
}

INLINE int differ(u64 *a, u64 *b) { return a[0] != b[0] || a[1] != b[1] || a[2] != b[2] || a[3] != b[3]; }

INLINE struct entry *search(u32 at, u32 mark, u32 tag, u64 *key)
{
	at &= port.bucket_mask;
	struct bucket *b = bpf_map_lookup_elem(&buckets, &at);
	if (!b)
		return 0;
	u32 n; /* no two slots of a bucket have the same mark */
	if ((n = ONCE(b->slot[0]) ^ mark) >> 24 && (n = ONCE(b->slot[1]) ^ mark) >> 24 &&
	    (n = ONCE(b->slot[2]) ^ mark) >> 24 && (n = ONCE(b->slot[3]) ^ mark) >> 24)
		return 0;
	at = n;
	struct entry *e = bpf_map_lookup_elem(&entries, &at);
	if (!e || e->tag != tag || differ(e->key, key))
		return 0;
	if ((tag & HAS_IPV6 && differ(e->key + GROUP, key + GROUP)) || (tag & HAS_WRAPPER && differ(e->key + 2 * GROUP, key + 2 * GROUP)))
		return 0;
	return e;
}

/* mask_group masks four words. If any bit is left it adds them to the hash. */
INLINE int mask_group(u64 *key, u64 *mask, int first, u64 *hash)
{
	u64 any = 0;

#pragma unroll
	for (int i = first; i < first + GROUP; i++)
		any |= key[i] &= mask[i];
	if (first && !any)
		return 0;
#pragma unroll
	for (int i = first; i < first + GROUP; i++)
		*hash += mix(key[i], i);
	return 1;
}

INLINE struct entry *lookup(u64 *key, int ipv6, int wrapped)
{
	u32 tag = ONCE(port.tag);
	u64 *mask = port.mask[tag & 1], hash = tag;

	mask_group(key, mask, 0, &hash);
	tag &= ~(HAS_IPV6 | HAS_WRAPPER);
	if (ipv6 && mask_group(key, mask, GROUP, &hash))
		tag |= HAS_IPV6;
	if (wrapped && mask_group(key, mask, 2 * GROUP, &hash))
		tag |= HAS_WRAPPER;
	hash = (hash ^ hash >> 32) * 0xd6e8feb86659fd93;
	u32 mark = (hash | 1ULL << 31) & 0xff000000;
	return search(hash >> 40, mark, tag, key) ?: search(hash * 0xd6e8feb86659fd93 >> 40, mark, tag, key);
}

/* edit replaces the first pop bytes of the frame by the entry's header, which
 * has no bytes or at least 8. */
INLINE int edit(struct xdp_md *ctx, struct entry *e)
{
	u64 push = e->push;

	if (e->pop != push && bpf_xdp_adjust_head(ctx, (int)e->pop - (int)push))
		return -1;
	u8 *p = start_of(ctx), *end = end_of(ctx);
	u64 last = push - 8;
	OPAQUE(last);
	if (last > HEADER - 8)
		return 0;
	u8 *tail = p + last;
	if (tail + 8 > end)
		return 0;
	AT(u64, tail, 0) = AT(u64, e->header, last);
#pragma unroll
	for (int i = 0; i < HEADER - 8; i += 8) {
		if (i >= last || p + i + 8 > end)
			break;
		AT(u64, p, i) = AT(u64, e->header, i);
	}
	return 0;
}

INLINE int act(struct xdp_md *ctx, struct entry *e)
{
	if (unlikely(!e))
		return to_workers(ctx);
	u64 len = end_of(ctx) - start_of(ctx);
	int verdict = XDP_DROP;
	if (likely(e->verb != DROP)) {
		if (unlikely(len > e->max_len)) /* 0 in an entry for the workers */
			return to_workers(ctx);
		verdict = bpf_redirect_map(&egress, e->out, XDP_ABORTED);
		if (unlikely(verdict != XDP_REDIRECT || (e->verb == EDIT && edit(ctx, e))))
			return to_workers(ctx);
	}
	__sync_fetch_and_add(&e->count, ONE_FRAME + len);
	return verdict;
}

INLINE int in_fabric(u8 *eth) { return AT(u16, eth, 12) == TYPE(0x88b5) && eth[14] == KIND_FABRIC; }

INLINE void read_fabric(u8 *eth, struct parse *p)
{
	p->key[8] = (AT(u64, eth, 0) << 16 >> 16) | (u64)eth[15] << 48 | (u64)eth[18] << 56;
	p->key[9] = (AT(u64, eth, 6) << 16 >> 16) | (u64)AT(u16, eth, 16) << 48;
	p->key[10] = (u64)eth[19] << 56;
	p->key[2] = IN_FABRIC;
	p->wrapped = 1;
}

/* general takes any frame. The program has short cuts past it for IPv4, bare or
 * in the fabric. */
__noinline int general(struct xdp_md *ctx)
{
	u8 *eth = start_of(ctx), *end = end_of(ctx);
	struct parse p = {};

	if (port.flags & UNWRAP) {
		if (eth + FABRIC + ETH <= end && in_fabric(eth)) {
			read_fabric(eth, &p);
			eth += FABRIC;
		}
		if (eth + STEERED + ETH <= end && AT(u16, eth, 12) == TYPE(0x88b6)) {
			p.key[10] |= (AT(u64, eth, 0) << 16 >> 16) | (u64)eth[14] << 48;
			p.key[11] = AT(u64, eth, 6) << 16 >> 16;
			p.key[2] |= IN_STEERED;
			p.wrapped = 1;
			eth += STEERED;
		}
	}
	if (parse(ctx, eth, end, &p))
		return to_workers(ctx);
	return act(ctx, lookup(p.key, p.ipv6, p.wrapped));
}

SEC("xdp")
int weir(struct xdp_md *ctx)
{
	u64 whole = frags ? bpf_xdp_get_buff_len(ctx) : 0;
	u8 *eth = start_of(ctx), *end = end_of(ctx);
	u64 len = end - eth;
	u32 flags = ONCE(port.flags);

	if (unlikely(eth + ETH + 1 > end))
		return to_workers(ctx);
	u16 type = AT(u16, eth, 12);
	/* The manager and the side socket take their frames from the stack. */
	if (unlikely(type == TYPE(0x88b5) && eth[14] < KIND_DATA && flags & DIVERT))
		return XDP_PASS;
	if (max_len && (len > max_len || whole > max_len))
		return XDP_PASS;
	if (whole > len)
		return to_workers(ctx);
	if (unlikely(flags & (BYPASS | HAS_BLOCKED))) {
		if (flags & BYPASS)
			return to_workers(ctx);
		if (is_blocked(AT(u64, eth, 6) << 16 >> 16, len))
			return XDP_DROP;
	}
	struct parse p = {};
	if (unlikely(type != TYPE(0x0800))) {
		if (!(flags & UNWRAP) || eth + FABRIC + ETH > end || !in_fabric(eth) || AT(u16, eth, FABRIC + 12) != TYPE(0x0800))
			return general(ctx);
		read_fabric(eth, &p);
		if (parse(ctx, eth + FABRIC, end, &p))
			return to_workers(ctx);
		return act(ctx, lookup(p.key, 0, 1));
	}
	if (parse(ctx, eth, end, &p))
		return to_workers(ctx);
	return act(ctx, lookup(p.key, 0, 0));
}

char terms[] SEC("license") = "Dual MIT/GPL";
