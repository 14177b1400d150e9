/* Headers as they lie on the wire. Every field is in network byte order. */
#pragma once

#include "base.h"

#define TYPE_IPV4 bpf_htons(0x0800)
#define TYPE_ARP bpf_htons(0x0806)
#define TYPE_VLAN bpf_htons(0x8100)
#define TYPE_IPV6 bpf_htons(0x86dd)
#define TYPE_MPLS bpf_htons(0x8847)
#define TYPE_MPLS_GROUP bpf_htons(0x8848)
#define TYPE_SERVICE_VLAN bpf_htons(0x88a8)
#define TYPE_WEIR bpf_htons(0x88b5)
#define TYPE_STEERED bpf_htons(0x88b6)
#define TYPE_PBB bpf_htons(0x88e7)
#define TYPE_FIRST 0x600 /* a lower value is a length */

enum { IP_IN_IP = 4, IPV6_IN_IP = 41, GRE = 47 };
enum { ICMP = 1, TCP = 6, UDP = 17, ICMPV6 = 58, SCTP = 132 };

struct ethernet {
	u8 dst[6], src[6];
	u16 type;
};

enum { ADDRESSES = 12 }; /* the bytes before the type, or before a tag */

INLINE u64 mac_at(u8 *address) { return AS(u64, address) << 16 >> 16; }

/* A tag, as it follows the EtherType that announces it. */
struct tag {
	u16 control, next_type;
};

#define TAG_DROP_ELIGIBLE bpf_htons(0x1000)

INLINE int is_tag(u16 type) { return type == TYPE_VLAN || type == TYPE_SERVICE_VLAN; }

struct ipv4 {
	u8 version_and_size, tos;
	u16 length, id, fragment;
	u8 ttl, proto;
	u16 check;
	u32 addresses[2];
};

#define IPV4_PLAIN 0x45 /* version 4, no options */
#define IPV4_FRAGMENT bpf_htons(0x3fff)

struct ipv6 {
	u32 class_and_label;
	u16 payload_length;
	u8 proto, hops;
	u64 addresses[4];
};

#define IPV6_LABEL bpf_htonl(0xfffff)

struct tcp {
	u32 ports, sequence, acknowledged;
	u8 size, flags;
	u16 window, check, urgent;
};

enum { TCP_SYN = 0x02, TCP_ACK = 0x10 };

struct udp {
	u32 ports;
	u16 length, check;
};

struct sctp {
	u32 ports, verification, check;
};

struct icmp {
	u8 type, code;
	u16 check;
};

/* The start of an MPLS or PBB frame's body. Its length is that of PBB, the longer. */
struct shim {
	u16 label[2];
	struct ethernet inner;
};

/* The first bytes of VXLAN (RFC 7348) and of Geneve (RFC 8926). */
struct udp_tunnel {
	u8 flags, more_flags;
	u16 geneve_type;
	u8 network[4];
	struct ethernet inner;
};

#define VXLAN_VALID 0x08
#define GENEVE_ETHERNET bpf_htons(0x6558)

/* Weir's own headers; see docs/protocols.md. Kinds below KIND_DATA are control frames. */
enum { KIND_DATA = 0x80, KIND_FABRIC = 0x81 };

struct fabric {
	struct ethernet outer;
	u8 kind, hops;
	u16 group;
	u8 purpose, entropy;
};

struct steered {
	struct ethernet outer;
	u8 info;
};

enum { STEERED_SIZE = 15 }; /* sizeof would round it up */

/* These two read the byte after the Ethernet header. */

INLINE int is_control(struct ethernet *eth) { return eth->type == TYPE_WEIR && ((struct fabric *)eth)->kind < KIND_DATA; }
INLINE int is_fabric(struct ethernet *eth) { return eth->type == TYPE_WEIR && ((struct fabric *)eth)->kind == KIND_FABRIC; }
