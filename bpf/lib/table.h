/* The flow table, which datapath/internal/table writes. Its layout.go mirrors these structs.
 *
 * An entry never changes while the index points at it, and is not reused
 * until every running program has ended. Each read depends for its address on
 * the read before, so no barrier is needed, on arm64 either.
 */
#pragma once

#include "base.h"

enum { GROUP = 4, WORDS = 12, WAYS = 4, HEADER = 40, BLOCKED_BITS = 10 };

#define HAS_IPV6 (1U << 31)    /* in a tag: the key has bits in words 4 to 7 */
#define HAS_WRAPPER (1U << 30) /* and in words 8 to 11 */
#define ONE_FRAME (1ULL << 36) /* a counter holds frames above bytes */

enum verb { TO_WORKERS, FORWARD, EDIT, DROP };
enum flag { BYPASS = 1, HAS_BLOCKED = 2, UNWRAP = 4, DIVERT = 8 };

enum note {
	WRAPS = 1,    /* the edit adds or removes a header of Weir's */
	READS_IP = 2, /* the decision read more than the Ethernet header */
	TUNNEL = 4,   /* the port is a tunnel, where every byte counts */
};

/* EDIT replaces the first pop bytes of a frame by push bytes of header. */
struct entry {
	u32 tag;
	u16 out, max_len;
	u8 verb, pop, push;
	u8 notes;
	u32 ifindex;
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
};

MAP(buckets, BPF_MAP_TYPE_ARRAY, struct bucket, BPF_F_MMAPABLE);
MAP(entries, BPF_MAP_TYPE_ARRAY, struct entry, BPF_F_MMAPABLE);
MAP(blocked, BPF_MAP_TYPE_ARRAY, struct blocked_bucket, BPF_F_MMAPABLE);

VERIFIED_ONCE int count_if_blocked(u64 key, u64 multiplier, u64 count)
{
	u32 at = key * (multiplier | 1) >> (64 - BLOCKED_BITS);
	struct blocked_bucket *b = bpf_map_lookup_elem(&blocked, &at);
#pragma unroll
	for (int i = 0; b && i < WAYS; i++) {
		if (ONCE(b->slot[i].key) == key) {
			__sync_fetch_and_add(&b->slot[i].count, count);
			return 1;
		}
	}
	return 0;
}

/* is_blocked also counts the frame if its sender is. */
INLINE int is_blocked(struct port *port, u64 mac, u64 count)
{
	u64 key = mac | (u64)port->number << 48;

	return count_if_blocked(key, AS(u64, &port->seed[0]), count) || count_if_blocked(key, AS(u64, &port->seed[2]), count);
}

/* mix is one step of the NH hash of UMAC (RFC 4418). */
INLINE u64 mix(struct port *port, u64 word, int i)
{
	return (u64)(u32)((u32)word + port->seed[2 * i]) * (u32)((word >> 32) + port->seed[2 * i + 1]);
}

INLINE int differ(u64 *a, u64 *b) { return a[0] != b[0] || a[1] != b[1] || a[2] != b[2] || a[3] != b[3]; }

INLINE struct entry *search(struct port *port, u32 at, u32 mark, u32 tag, u64 *key)
{
	at &= port->bucket_mask;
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
INLINE int mask_group(struct port *port, u64 *key, u64 *mask, int first, u64 *hash)
{
	u64 any = 0;

#pragma unroll
	for (int i = first; i < first + GROUP; i++)
		any |= key[i] &= mask[i];
	if (first && !any)
		return 0;
#pragma unroll
	for (int i = first; i < first + GROUP; i++)
		*hash += mix(port, key[i], i);
	return 1;
}

/* lookup masks the key, and finds its entry. ipv6 and wrapped say which of its groups may have bits. */
INLINE struct entry *lookup(struct port *port, u64 *key, int ipv6, int wrapped)
{
	u32 tag = ONCE(port->tag);
	u64 *mask = port->mask[tag & 1], hash = tag;

	mask_group(port, key, mask, 0, &hash);
	tag &= ~(HAS_IPV6 | HAS_WRAPPER);
	if (ipv6 && mask_group(port, key, mask, GROUP, &hash))
		tag |= HAS_IPV6;
	if (wrapped && mask_group(port, key, mask, 2 * GROUP, &hash))
		tag |= HAS_WRAPPER;
	hash = (hash ^ hash >> 32) * 0xd6e8feb86659fd93;
	u32 mark = (hash | 1ULL << 31) & 0xff000000;
	return search(port, hash >> 40, mark, tag, key) ?: search(port, hash * 0xd6e8feb86659fd93 >> 40, mark, tag, key);
}
