// Sobol points with nested scrambling. points.py has the contract, and qmc/scrambling.py the
// method.
#include "call.h"
#include "elementary.h"
#include "hashing.h"

namespace {

template <class Bits>
INLINE Bits scramble(Bits x, uint32_t offset, uint32_t multiplier, uint32_t shift) {
  x = x ^ (x * 0x3D20ADEAu);
  x = (x + offset) * (multiplier | 1);
  x = x ^ (x * 0x05526C56u);
  x = x ^ (x * 0x53A22864u);
  x = ((x >> 1) & 0x55555555u) | ((x & 0x55555555u) << 1);
  x = ((x >> 2) & 0x33333333u) | ((x & 0x33333333u) << 2);
  x = ((x >> 4) & 0x0F0F0F0Fu) | ((x & 0x0F0F0F0Fu) << 4);
  x = ((x >> 8) & 0x00FF00FFu) | ((x & 0x00FF00FFu) << 8);
  return low_word((x >> 16) | (x << 16)) ^ shift;
}

template <class Real>
INLINE Vec<Real> to_uniform(Vec<Word<Real>> bits) {
  if constexpr (kIsDouble<Real>) {
    Doubles whole = reinterpret<double>(bits | reinterpret<uint64_t>(Doubles(0x1p52))) - 0x1p52;
    return (whole + 0.5) * 0x1p-32;
  } else {
    return convert<float>(reinterpret<int32_t>((bits >> 8) | 1)) * 0x1p-24;
  }
}

// The settings are the direction numbers, with their digits reversed, dimension by dimension.
template <class Real>
void sobol_points(Call& call) {
  using Bits = Vec<Word<Real>>;
  const int64_t dim = call.length(call.result(0), 0), n = call.n_particles(call.result(0), 1);
  const int n_bits = bit_length(n - 1), n_lane_bits = least(n_bits, bit_length(kLanes<Real> - 1));
  const int32_t* directions = call.settings(dim * n_bits);
  const uint32_t* seed = call.rows<uint32_t>(call.operand(0), 2);
  Real* points = call.rows<Real>(call.result(0), dim, n);
  if (!call.ok()) return;
  for (int64_t run = 0; run < call.n_runs(); run++, seed += 2) {
    for (int64_t d = 0; d < dim; d++, points += n) {
      const int32_t* own = directions + d * n_bits;
      Bits digits = 0;
      for (int bit = 0; bit < n_lane_bits; bit++) {
        Bits is_set = (lane_numbers<Word<Real>>() >> bit) & 1;
        digits = digits ^ ((0 - is_set) & uint32_t(own[bit]));
      }
      // From one vector to the next, the index changes in all its bits up to its lowest one.
      uint32_t changes[32], change = 0;
      for (int bit = n_lane_bits; bit < n_bits; bit++) changes[bit] = change ^= own[bit];
      const uint32_t offset = hashed_bits(seed, d), multiplier = hashed_bits(seed, dim + d);
      const uint32_t shift = hashed_bits(seed, 2 * dim + d);
      for (int64_t i = 0; i < n; i += kLanes<Real>) {
        if (i) digits = digits ^ changes[__builtin_ctzll(i)];
        store(points + i, to_uniform<Real>(scramble(digits, offset, multiplier, shift)), n - i);
      }
    }
  }
}

}  // namespace

KERNEL(sobol_points)
