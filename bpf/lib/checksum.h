/* Arithmetic of the Internet checksum (RFC 1071). */
#pragma once

#include "base.h"

INLINE u64 halves(u64 word) { return (u32)word + (word >> 32); }

INLINE u16 fold(u64 sum)
{
	sum = halves(sum);
	sum = (sum & 0xffff) + (sum >> 16);
	sum = (sum & 0xffff) + (sum >> 16);
	return sum + (sum >> 16);
}
