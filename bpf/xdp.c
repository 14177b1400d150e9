//go:build ignore

/* The kernel path at the XDP hook. One copy of this program runs on each port.
 * A frame leaves it in one of three ways:
 *
 *   redirect     a hit, toward a device that takes frames from XDP
 *   to_workers   a miss, through an AF_XDP socket
 *   XDP_PASS     to the port's side: the tc program, or else a packet socket
 *
 * The side sees what XDP cannot: whole segments, offloaded tags and the state of
 * a checksum. The tc program can also send to any device.
 */
#include "lib/parse.h"
#include "lib/xdp_edit.h"

struct port port SEC(".data.port");

enum side { NO_SIDE, SOCKET_SIDE, TC_SIDE };

/* The fields of bpf.Options. */
volatile const u32 max_len, generic, frags, side, offloads, hidden_tags;

MAP(egress, BPF_MAP_TYPE_DEVMAP, u32, 0);
MAP(sockets, BPF_MAP_TYPE_XSKMAP, u32, 0);

/* Linux 6.8. The loader takes the call out unless hidden_tags is set. */
extern int bpf_xdp_metadata_rx_vlan_tag(const struct xdp_md *ctx, u16 *type, u16 *control) __ksym;

INLINE struct frame frame_of(struct xdp_md *ctx) { return (struct frame){.start = start_of(ctx), .end = end_of(ctx), .blind = offloads}; }

/* A queue without a socket, such as one that the driver added for XDP, has the side. */
INLINE int to_workers(struct xdp_md *ctx) { return bpf_redirect_map(&sockets, ctx->rx_queue_index, side ? XDP_PASS : XDP_DROP); }
INLINE int to_tc(struct xdp_md *ctx) { return side == TC_SIDE ? XDP_PASS : to_workers(ctx); }
INLINE int unsure(struct xdp_md *ctx) { return offloads ? XDP_PASS : to_workers(ctx); }

INLINE int act(struct xdp_md *ctx, struct entry *e, struct parse *p)
{
	if (unlikely(!e))
		return to_workers(ctx);
	u64 len = end_of(ctx) - start_of(ctx);
	int verdict = XDP_DROP;
	if (likely(e->verb != DROP)) {
		if (unlikely(len > e->max_len)) /* 0 in an entry for the workers */
			return e->max_len ? to_tc(ctx) : to_workers(ctx);
		/* In generic mode a frame keeps its offloads, which only tc can judge. */
		if (generic && (side || p->unfinished.len))
			return to_tc(ctx);
		verdict = bpf_redirect_map(&egress, e->out, XDP_ABORTED);
		if (unlikely(verdict != XDP_REDIRECT))
			return to_tc(ctx);
		if (unlikely(p->unfinished.len) && finish(ctx, p->unfinished.at, p->unfinished.len, p->unfinished.field))
			return to_workers(ctx);
		if (unlikely(e->verb == EDIT) && edit(ctx, e))
			return to_workers(ctx);
	}
	__sync_fetch_and_add(&e->count, ONE_FRAME + len);
	return verdict;
}

/* general takes any frame in one buffer. */
VERIFIED_ONCE int general(struct xdp_md *ctx)
{
	struct frame f = frame_of(ctx);
	struct ethernet *eth = (void *)f.start;
	struct parse p = {};
	u32 flags = ONCE(port.flags);

	if (!fits(&f, eth, sizeof(*eth) + 1))
		return to_workers(ctx);
	/* The manager takes its frames from the stack. */
	if (is_control(eth) && flags & DIVERT)
		return XDP_PASS;
	if (flags & BYPASS && !offloads)
		return to_workers(ctx);
	if ((flags & (BYPASS | HAS_BLOCKED)) == HAS_BLOCKED && is_blocked(&port, mac_at(eth->src), ONE_FRAME + rest(&f, eth)))
		return XDP_DROP;
	if (parse_any(&f, flags & UNWRAP, &p))
		return unsure(ctx);
	if (flags & BYPASS)
		return to_workers(ctx);
	return act(ctx, lookup(&port, p.key, p.ipv6, p.wrapped), &p);
}

/* The short cuts take IPv4, bare or in the fabric, and leave the rest to general. */

VERIFIED_ONCE int fabric_ipv4(struct xdp_md *ctx)
{
	struct frame f = frame_of(ctx);
	struct ethernet *eth = (void *)f.start, *inner = (void *)eth + sizeof(struct fabric);
	struct parse p = {};

	if (!in_fabric(&f, eth) || inner->type != TYPE_IPV4 || parse_untagged_ipv4(&f, read_fabric((void *)eth, &p), &p))
		return general(ctx);
	return act(ctx, lookup(&port, p.key, 0, 1), &p);
}

INLINE int bare_ipv4(struct xdp_md *ctx, struct frame *f)
{
	struct parse p = {};

	if (unlikely(parse_untagged_ipv4(f, (void *)f->start, &p) || p.unfinished.len))
		return general(ctx);
	return act(ctx, lookup(&port, p.key, 0, 0), &p);
}

/* bypass_ipv4 parses only as far as it takes to choose the way to the workers. */
INLINE int bypass_ipv4(struct xdp_md *ctx, struct frame *f)
{
	struct parse p = {};

	return offloads && parse_untagged_ipv4(f, (void *)f->start, &p) ? XDP_PASS : to_workers(ctx);
}

SEC("xdp")
int weir(struct xdp_md *ctx)
{
	u16 tag_type, tag;

	if (hidden_tags && unlikely(!bpf_xdp_metadata_rx_vlan_tag(ctx, &tag_type, &tag)))
		return XDP_PASS;
	u64 whole = frags ? bpf_xdp_get_buff_len(ctx) : 0;
	struct frame f = frame_of(ctx);
	struct ethernet *eth = (void *)f.start;
	u64 len = f.end - f.start;
	u32 flags = ONCE(port.flags);

	if (max_len && unlikely(len > max_len || whole > max_len))
		return XDP_PASS;
	if (frags && unlikely(whole > len))
		return side == TC_SIDE && !(flags & BYPASS) ? XDP_PASS : unsure(ctx);
	if (unlikely(!fits(&f, eth, sizeof(*eth))))
		return to_workers(ctx);
	if (unlikely(flags & (BYPASS | HAS_BLOCKED)))
		return flags & BYPASS && eth->type == TYPE_IPV4 ? bypass_ipv4(ctx, &f) : general(ctx);
	if (likely(eth->type == TYPE_IPV4))
		return bare_ipv4(ctx, &f);
	return flags & UNWRAP ? fabric_ipv4(ctx) : general(ctx);
}
