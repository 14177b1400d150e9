//go:build ignore

/* The kernel path at the tc hook, where a frame is a socket buffer. It may be a
 * segment of 64 KiB, with its outer tag and the state of its checksum beside the
 * bytes, and a redirect keeps all that. One program serves every port.
 */
#include "lib/parse.h"
#include "lib/tap.h"
#include "lib/tc_edit.h"

/* bpfload.Slot mirrors this. */
struct slot {
	struct port port;
	u32 tap, first_queue; /* the ifindex of its tap, and its queues there */
	u64 dropped;
};

MAP(slots, BPF_MAP_TYPE_ARRAY, struct slot, BPF_F_MMAPABLE);
MAP(ports, BPF_MAP_TYPE_HASH, u32, 0); /* the number of its slot, by ifindex */
MAP(alive, BPF_MAP_TYPE_PROG_ARRAY, u32, 0);

volatile const u32 workers;

/* Outcomes beside the hook's own verdicts. An edit that fails for want of memory spoils its frame. */
enum { MISSED = 100, SPOILED };

enum {
	MAX_HEADERS = 128,  /* more than the parser reads */
	BY_PIECES = 0xffff, /* SCTP's gso_size: the pieces exist, and each has its own length */
};

INLINE struct frame frame_of(struct __sk_buff *skb)
{
	struct frame f = {.start = (u8 *)(long)skb->data, .end = (u8 *)(long)skb->data_end, .segment = skb->gso_size != 0};

	f.beyond = skb->len - rest(&f, f.start);
	if (skb->vlan_present)
		f.tag_type = skb->vlan_proto, f.tag = bpf_htons(skb->vlan_tci);
	return f;
}

/* A frame's size on a wire. A segment stands for the frames that it will be cut into. */
struct size {
	u64 count;   /* frames and bytes, as a counter holds them */
	u32 longest; /* of those frames, if known */
};

INLINE struct size size_of(struct __sk_buff *skb, u32 headers)
{
	u32 tag = skb->vlan_present ? sizeof(struct tag) : 0, len = skb->len, piece = skb->gso_size;

	if (likely(!piece) || len <= headers)
		return (struct size){ONE_FRAME + len + tag, len + tag};
	/* A guest's segment comes without its number of pieces. */
	u64 frames = skb->gso_segs ?: (len - headers + piece - 1) / piece;
	u32 longest = headers + piece < len ? headers + piece : len;
	return (struct size){frames * (ONE_FRAME + headers + tag) + len - headers, piece == BY_PIECES ? 0 : longest + tag};
}

/* too_long is as lenient as the bridge: a segment passes whatever its pieces' length, and a
 * tag beside the bytes does not count. Toward a tunnel the workers tell the sender instead. */
INLINE int too_long(struct __sk_buff *skb, struct entry *e, u32 longest)
{
	if (likely(longest <= e->max_len))
		return 0;
	if (e->notes & TUNNEL)
		return 1;
	int leaves_tagged = e->verb == FORWARD ? skb->vlan_present : !(e->notes & WRAPS) && e->push > ADDRESSES;
	return !skb->gso_size && longest > e->max_len + (leaves_tagged ? sizeof(struct tag) : 0);
}

/* What act needs to know of a parse. */
struct facts {
	u32 keyed, headers;
	u16 first_bytes;
	u8 stacked;
};

INLINE int act(struct __sk_buff *skb, struct entry *e, struct facts *facts)
{
	if (unlikely(!e || e->verb == TO_WORKERS))
		return MISSED;
	struct size size = size_of(skb, facts->headers);
	int verdict = TC_ACT_SHOT;
	if (likely(e->verb != DROP)) {
		if (too_long(skb, e, size.longest))
			return MISSED;
		if (e->notes & (WRAPS | READS_IP)) {
			int unfinished = is_unfinished(skb, facts->first_bytes);
			if (e->notes & WRAPS && (unfinished || skb->gso_size || facts->stacked || skb->len >= MAX_REWRAPPED))
				return MISSED;
			if (unfinished && !checksum_spares(skb, facts->keyed))
				return MISSED;
		}
		if (e->verb == EDIT && (e->notes & WRAPS ? rewrap(skb, e) : retag(skb, e)))
			return SPOILED;
		verdict = bpf_redirect(e->ifindex, 0);
	}
	__sync_fetch_and_add(&e->count, size.count);
	return verdict;
}

/* The two halves of a frame's way meet in memory, so that the verifier need not follow
 * every way through the parser into every edit. */

VERIFIED_ONCE int look_up_and_act(struct __sk_buff *skb, u32 number, struct parse *p)
{
	struct slot *slot = bpf_map_lookup_elem(&slots, &number);

	if (!slot || !p)
		return MISSED;
	struct facts facts = {p->keyed, p->headers, AS(u16, p->key), (p->key[2] & STACKED) != 0};
	if (p->wrapped) /* the frame starts with the outermost header */
		facts.first_bytes = AS(u16, &p->key[p->key[2] & IN_FABRIC ? 8 : 10]);
	return act(skb, lookup(&slot->port, p->key, p->ipv6, p->wrapped), &facts);
}

VERIFIED_ONCE int parse_headers(struct __sk_buff *skb, u32 unwrap, struct parse *p)
{
	struct frame f = frame_of(skb);

	if (!p)
		return UNSURE;
	__builtin_memset(p, 0, sizeof(*p));
	return parse_any(&f, unwrap, p);
}

/* pull makes the headers readable, and reports whether they were not. */
INLINE int pull(struct __sk_buff *skb)
{
	u32 want = skb->len < MAX_HEADERS ? skb->len : MAX_HEADERS;

	return skb->len - frame_of(skb).beyond < want && !bpf_skb_pull_data(skb, want);
}

INLINE int classify(struct __sk_buff *skb, u32 number, struct port *port)
{
	u32 flags = ONCE(port->flags);

	if (unlikely(flags & (BYPASS | HAS_BLOCKED | DIVERT))) {
		struct steered front = {}; /* an Ethernet header and one byte more */
		if (bpf_skb_load_bytes(skb, 0, &front, STEERED_SIZE))
			return MISSED;
		/* The manager takes its frames from the stack. */
		if (flags & DIVERT && !skb->vlan_present && is_control(&front.outer))
			return TC_ACT_UNSPEC;
		if (flags & BYPASS)
			return MISSED;
		/* In three pieces, since the stack allows no unaligned read. */
		u64 mac = AS(u16, front.outer.src) | (u64)AS(u16, &front.outer.src[2]) << 16 | (u64)AS(u16, &front.outer.src[4]) << 32;
		if (flags & HAS_BLOCKED && is_blocked(port, mac, size_of(skb, 0).count))
			return TC_ACT_SHOT;
	}
	struct parse p = {};
	if (parse_headers(skb, flags & UNWRAP, &p) && (!pull(skb) || parse_headers(skb, flags & UNWRAP, &p)))
		return MISSED;
	return look_up_and_act(skb, number, &p);
}

SEC("tc")
int weir(struct __sk_buff *skb)
{
	u32 ifindex = skb->ifindex, *found = bpf_map_lookup_elem(&ports, &ifindex);

	if (!found) /* the device has left the namespace */
		return TC_ACT_UNSPEC;
	u32 number = *found;
	struct slot *slot = bpf_map_lookup_elem(&slots, &number);
	if (!slot)
		return TC_ACT_SHOT;
	int verdict = classify(skb, number, &slot->port);
	if (verdict == MISSED)
		return to_queue(skb, slot->tap, slot->first_queue + (workers > 1 ? bpf_get_hash_recalc(skb) % workers : 0));
	if (verdict == SPOILED) {
		__sync_fetch_and_add(&slot->dropped, 1);
		return TC_ACT_SHOT;
	}
	return verdict;
}

/* The gate is what a port has attached. A clsact filter outlives a killed switch,
 * but the kernel empties a program array when its last descriptor closes. The
 * gate then leads nowhere, and no frame is forwarded by stale rules. */
SEC("tc")
int weir_gate(struct __sk_buff *skb)
{
	bpf_tail_call(skb, &alive, 0);
	return TC_ACT_UNSPEC;
}
