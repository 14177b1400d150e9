//go:build ignore

/* A card's driver may refuse the frames that XDP redirects to it, and tells of that
 * only in a tracepoint. This program counts them for the switch's ports.
 */
#include "lib/base.h"

/* The loader finds these fields in the running kernel. */
#define KERNELS __attribute__((preserve_access_index))

struct net {
	u64 net_cookie;
} KERNELS;

typedef struct {
	struct net *net;
} KERNELS possible_net_t;

struct net_device {
	int ifindex;
	possible_net_t nd_net;
} KERNELS;

struct devmap_xmit {
	struct net_device *from, *to;
	u64 sent, dropped, error;
};

MAP(refused, BPF_MAP_TYPE_HASH, u64, 0); /* frames, by ifindex */

volatile const u64 namespace; /* its cookie */

SEC("tp_btf/xdp_devmap_xmit")
int weir_refused(struct devmap_xmit *event)
{
	int dropped = event->dropped;

	if (likely(dropped <= 0) || event->to->nd_net.net->net_cookie != namespace)
		return 0;
	u32 ifindex = event->to->ifindex;
	u64 *count = bpf_map_lookup_elem(&refused, &ifindex);
	if (count)
		__sync_fetch_and_add(count, dropped);
	return 0;
}
