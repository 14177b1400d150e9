/* Changes to a frame at the tc hook. They go through helpers, which keep the
 * socket buffer's offloads in step. A program that wrote to the frame directly
 * would have the kernel copy every shared buffer first, whatever the verdict.
 */
#pragma once

#include "headers.h"
#include "table.h"

/* The longest frame whose length the kernel lets a program change, rounded down. */
enum { MAX_REWRAPPED = 12288 };

/* is_unfinished reports whether the kernel or a card has yet to fill in a
 * checksum. No field says so, but bpf_l4_csum_replace leaves exactly such a frame
 * alone. It is tried on the first two bytes, which are then put back. */
INLINE int is_unfinished(struct __sk_buff *skb, u16 first_bytes)
{
	if (bpf_l4_csum_replace(skb, 0, 0, 1, 0))
		return 1;
	u16 *now = (void *)(long)skb->data;
	if ((void *)(now + 1) > (void *)(long)skb->data_end || *now == first_bytes)
		return 1;
	return !!bpf_skb_store_bytes(skb, 0, &first_bytes, sizeof(first_bytes), 0);
}

/* Offsets in the running kernel's struct sk_buff, or 0 if it does not tell. */
volatile const u32 csum_start_at, mac_header_at;

/* checksum_spares reports whether an unfinished checksum is known to lie after the first
 * keyed bytes. A sender chooses the place, and could otherwise have its addresses or
 * ports rewritten after the lookup. */
INLINE int checksum_spares(struct __sk_buff *skb, u32 keyed)
{
	struct {
		u16 start, offset;
	} csum;
	u16 mac_header;

	if (!csum_start_at || bpf_probe_read_kernel(&csum, sizeof(csum), (u8 *)skb + csum_start_at) ||
	    bpf_probe_read_kernel(&mac_header, sizeof(mac_header), (u8 *)skb + mac_header_at))
		return 0;
	return csum.start + csum.offset >= mac_header + keyed;
}

/* retag carries out an edit of addresses and tags. Segments stay whole. */
INLINE int retag(struct __sk_buff *skb, struct entry *e)
{
	if (e->pop > ADDRESSES && bpf_skb_vlan_pop(skb))
		return -1;
#pragma unroll
	for (int at = HEADER - sizeof(struct tag); at >= ADDRESSES; at -= sizeof(struct tag)) {
		u16 *type = (void *)&e->header[at];
		struct tag *tag = (void *)(type + 1);
		if (at < e->push && bpf_skb_vlan_push(skb, *type, bpf_ntohs(tag->control)))
			return -1;
	}
	return bpf_skb_store_bytes(skb, 0, e->header, ADDRESSES, 0);
}

/* shrink removes the first bytes of a frame. No helper does, so the rest moves forward. */
VERIFIED_ONCE int shrink(struct __sk_buff *skb, u64 by)
{
	u8 piece[128];
	u64 len = skb->len - by;

#pragma nounroll
	for (u64 at = 0; at < MAX_REWRAPPED && at < len; at += sizeof(piece)) {
		u64 last = len - at - 1;
		OPAQUE(last);
		if (last >= sizeof(piece))
			last = sizeof(piece) - 1;
		if (bpf_skb_load_bytes(skb, at + by, piece, last + 1) || bpf_skb_store_bytes(skb, at, piece, last + 1, 0))
			return -1;
	}
	return bpf_skb_change_tail(skb, len, 0);
}

/* forget_sum discards the sum that a card took of the frame, as a change of length does. */
INLINE int forget_sum(struct __sk_buff *skb)
{
	u32 len = skb->len;

	return bpf_csum_update(skb, 0) >= 0 && (bpf_skb_change_tail(skb, len + 1, 0) || bpf_skb_change_tail(skb, len, 0));
}

/* inline_tag moves the tag from beside the frame into it. */
INLINE int inline_tag(struct __sk_buff *skb)
{
	struct {
		struct ethernet eth;
		u16 control;
	} front;

	if (bpf_skb_load_bytes(skb, 0, &front, ADDRESSES))
		return -1;
	front.eth.type = skb->vlan_proto, front.control = bpf_htons(skb->vlan_tci);
	return bpf_skb_vlan_pop(skb) || bpf_skb_change_head(skb, sizeof(struct tag), 0) || bpf_skb_store_bytes(skb, 0, &front, sizeof(front), 0);
}

/* rewrap carries out an edit of Weir's headers. The frame must be whole, with its
 * checksums finished and at most one tag, since neither the kernel nor a card
 * can see through those headers. */
INLINE int rewrap(struct __sk_buff *skb, struct entry *e)
{
	int growth = (int)e->push - (int)e->pop;

	if (forget_sum(skb) || (skb->vlan_present && inline_tag(skb)))
		return -1;
	if ((growth > 0 && bpf_skb_change_head(skb, growth, 0)) || (growth < 0 && shrink(skb, -growth)))
		return -1;
	u64 last = (u64)e->push - 1;
	OPAQUE(last);
	return last < HEADER && bpf_skb_store_bytes(skb, 0, e->header, last + 1, 0);
}
