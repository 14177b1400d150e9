/* The way between the tc hook and the workers.
 *
 * A frame for the workers is sent out of a tap device that the switch owns. Each
 * port has one queue of the tap for each worker, and the frame's mark names that
 * queue. The tap takes TCP segments whole, and the kernel cuts any other on the way.
 * What a worker writes to a queue leaves by the queue's port, through its qdisc.
 */
#pragma once

#include <linux/pkt_cls.h>

#include "base.h"

enum { TAP_QUEUES = 256 };   /* the kernel's limit; queue n is on tap n / TAP_QUEUES */
enum { WEIGHT_BYTES = 2048 }; /* see bpfload.Weight */
#define FOR_WORKERS (1U << 31) /* in a mark, beside the queue's number */

/* bpfload.Queue mirrors this. */
struct queue {
	u32 queued;  /* the weight of the frames let in, wrapping */
	u32 taken;   /* and read; written by the worker */
	u32 ifindex; /* of the port, or 0 */
	u32 unused;
	u64 dropped;
	u64 cache_line[5];
};

MAP(queues, BPF_MAP_TYPE_ARRAY, struct queue, BPF_F_MMAPABLE);
MAP(taps, BPF_MAP_TYPE_HASH, u32, 0); /* the number of its first queue, by ifindex */

volatile const u32 queue_depth, max_frame;

INLINE int to_queue(struct __sk_buff *skb, u32 tap, u32 queue)
{
	skb->mark = FOR_WORKERS | queue;
	return bpf_redirect(tap, 0);
}

/* steer picks the tap's queue for a frame. */
SEC("socket")
int weir_steer(struct __sk_buff *skb) { return skb->mark % TAP_QUEUES; }

/* admit keeps a queue within its limit, and counts what it turns away. The tap
 * would count that only for all ports together. */
SEC("socket")
int weir_admit(struct __sk_buff *skb)
{
	u32 number = skb->mark ^ FOR_WORKERS;
	struct queue *q = bpf_map_lookup_elem(&queues, &number);

	if (!q) /* the machine's own */
		return 0;
	u32 len = skb->len + (skb->vlan_present ? 4 : 0);
	if ((int)(ONCE(q->queued) - ONCE(q->taken)) >= (int)queue_depth || len > max_frame) {
		__sync_fetch_and_add(&q->dropped, skb->gso_segs ?: 1);
		return 0;
	}
	__sync_fetch_and_add(&q->queued, 1 + len / WEIGHT_BYTES);
	return len;
}

/* send runs on the tap's ingress. */
SEC("tc")
int weir_send(struct __sk_buff *skb)
{
	u32 tap = skb->ifindex, *first = bpf_map_lookup_elem(&taps, &tap);

	if (!first)
		return TC_ACT_SHOT;
	u32 number = *first + skb->queue_mapping - 1; /* a receive queue counts from 1 */
	struct queue *q = bpf_map_lookup_elem(&queues, &number);
	return q ? bpf_redirect(q->ifindex, 0) : TC_ACT_SHOT;
}
