// Random bits by hashing, as in qmc/scrambling.py. Words of 64 bits hold 32.
#pragma once

#include "vectors.h"

namespace {

template <class Bits>
INLINE Bits low_word(Bits x) {
  return x & 0xFFFFFFFFu;
}

template <class Bits>
INLINE Bits mix(Bits x) {
  x = low_word((x ^ (x >> 16)) * 0x7FEB352Du);
  x = low_word((x ^ (x >> 15)) * 0x846CA68Bu);
  return x ^ (x >> 16);
}

inline uint32_t hashed_bits(const uint32_t* seed, uint32_t counter) {
  return mix(mix(counter ^ seed[0]) + seed[1]) ^ seed[0];
}

}  // namespace
