/* Changes to a frame at the XDP hook, where all its bytes can be written directly. */
#pragma once

#include "checksum.h"
#include "table.h"

INLINE u8 *start_of(struct xdp_md *ctx) { return (u8 *)(long)ctx->data; }
INLINE u8 *end_of(struct xdp_md *ctx) { return (u8 *)(long)ctx->data_end; }

/* sum_tail adds up fewer than 64 bytes, or gives -1. */
VERIFIED_ONCE int sum_tail(struct xdp_md *ctx, u64 at, u64 len)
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
			sum += AS(u32, p + i);
		sum += size == 2 ? AS(u16, p) : size == 1 ? *p : 0;
		p += size;
	}
	return fold(sum);
}

/* finish stores the checksum of len bytes in their field, as packet.FinishAt does. */
VERIFIED_ONCE int finish(struct xdp_md *ctx, u64 at, u64 len, u64 field)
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
			sum += AS(u32, p + i);
	}
	OPAQUE(field); /* bounded here, because Linux 6.1 forgets the bound of a value on the stack */
	if (field > 16)
		return -1;
	check += field;
	if (check + 2 > end)
		return -1;
	AS(u16, check) = (u16)~fold(sum) ?: 0xffff;
	return 0;
}

/* edit puts in the entry's header, which has no bytes or at least 8. */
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
	AS(u64, tail) = AS(u64, e->header + last);
#pragma unroll
	for (int i = 0; i < HEADER - 8; i += 8) {
		if (i >= last || p + i + 8 > end)
			break;
		AS(u64, p + i) = AS(u64, e->header + i);
	}
	return 0;
}
