/* Short names for what every program uses. */
#pragma once

#include <linux/bpf.h>
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

typedef __u8 u8;
typedef __u16 u16;
typedef __u32 u32;
typedef __u64 u64;

#define INLINE static __always_inline
/* A function that is not static is verified once, whoever calls it. */
#define VERIFIED_ONCE __noinline

#define likely(x) __builtin_expect(!!(x), 1)
#define unlikely(x) __builtin_expect(!!(x), 0)

/* AS reads or writes the bytes at p as one value, in the order that they lie in. It goes
 * through a function, or the compiler would split it to suit the alignment of p's field. */
#define AS(type, p) (*(type *)untyped(p))
INLINE void *untyped(void *p) { return p; }

#define ONCE(x) (*(volatile typeof(x) *)&(x))
#define OPAQUE(x) asm volatile("" : "+r"(x)) /* keeps a bound where the verifier sees it */

/* The loader sets the number of elements. */
#define MAP(name, kind, element, flags)   \
	struct {                          \
		__uint(type, kind);       \
		__type(key, u32);         \
		__type(value, element);   \
		__uint(max_entries, 1);   \
		__uint(map_flags, flags); \
	} name SEC(".maps")

char terms[] SEC("license") = "Dual MIT/GPL";
