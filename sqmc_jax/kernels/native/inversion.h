// The inverse CDF of the weights, in fixed point. inversion.py has the method.
#pragma once

#include "call.h"
#include "elementary.h"
#include "hashing.h"
#include "running.h"

namespace {

// The weights as integer masses, which just about fill a line of n strata.
template <class Real>
class Masses {
  using Mass = Word<Real>;

 public:
  Masses(Call& call, int64_t n)
      : values(call.scratch<Mass>(n)),
        shift((kIsDouble<Real> ? 52 : 31) - bit_length(n - 1)),
        n_(n),
        length_(Mass(n) << shift) {}

  Mass* const values;
  const int shift;  // log2 of the length of a stratum
  Mass heaviest = 0, total = 0;

  // Round at random. Weights that do not add up to `sum` cannot be drawn from, and count as equal.
  void round(const Real* weights, Real sum, uint32_t seed) {
    constexpr Mass kDropped = (Mass(1) << (kFractionBits<Real> - 8)) - 1;
    const Vec<Mass> bits = (reinterpret<Mass>(Vec<Real>(sum)) + kDropped) & ~kDropped;
    const Vec<Real> per_weight = Real(length_) / reinterpret<Real>(bits);
    Vec<Mass> noise = lane_numbers<Mass>() * 0x9E3779B9u + seed, totals = 0;
    Mass* const found = values;
    const Real length = length_;
    for_each_vector<Real>(n_, [&] VISITOR(int64_t i, int64_t count) {
      Vec<Real> dither = convert<Real>(reinterpret<Signed<Real>>(low_word(noise) >> 8)) * 0x1p-24;
      Vec<Mass> own = to_mass(load(weights + i, count) * per_weight + dither, length);
      own = where(first_lanes<Real>(count), own, 0);
      store(found + i, own);
      totals = totals + own;
      noise = noise + uint32_t(kLanes<Real> * 0x9E3779B9u);
    });
    heaviest = to_mass(per_weight, length)[0], total = 0;
    for (int k = 0; k < kLanes<Real>; k++) total += totals[k];
    if (total < length_ / 2 || total > length_ + length_ / 2) make_equal();
  }

  // A mass of just one stratum holds just one point.
  void make_equal() {
    heaviest = Mass(1) << shift, total = length_;
    for (int64_t i = 0; i < n_; i++) values[i] = heaviest;
  }

  // Map [0, total] onto the whole line, monotonically and exactly at both ends.
  INLINE auto stretcher() const {
    const Real rate = Real(Signed<Real>(length_ - total)) / Real(total);
    return [rate, total = total, length = length_](Vec<Mass> cumulative) {
      Vec<Real> correction = convert<Real>(min(cumulative, total)) * rate;
      Vec<Mass> moved = cumulative + reinterpret<Mass>(convert<Signed<Real>>(correction));
      return where(cumulative >= total, length, min(moved, length));
    };
  }

 private:
  static INLINE Vec<Mass> to_mass(Vec<Real> x, Real length) {
    return convert<Mass>(min(max(x, 0), length));
  }

  const int64_t n_;
  const Mass length_;
};

// One random point in each stratum. If they are `shared`, all have the same offset.
template <class Mass>
struct Strata {
  uint32_t salt, turn;
  int shift;
  bool shared;

  INLINE Vec<Mass> count_below(Vec<Mass> position) const {
    const Vec<Mass> stratum = position >> shift, rest = position & ((Mass(1) << shift) - 1);
    Vec<Mass> offset = shared ? Vec<Mass>(salt) : mix(low_word(stratum + turn)) ^ salt;
    offset = shift <= 32 ? offset >> (32 - shift) : offset << (shift - 32);
    return where(offset < rest, stratum + 1, stratum);
  }
};

struct LastMark {
  template <class V>
  INLINE V operator()(V earlier, V later) const {
    return where(later == 0, earlier, later);
  }
};

// Give each of n places its owner, where owner(k) has those from stops[k - 1] up to stops[k], which
// is at most n. Each marks its first place, and one that has none is overwritten by the next.
template <class Mass, class Owner>
INLINE void fill_places(const Mass* stops, Owner owner, int64_t n, Mass* marks, int32_t* places) {
  memset(marks, 0, (n + kLanes<Mass>)*sizeof(Mass));
  marks[0] = owner(0) + 1;
  scatter(
      n - 1, [=](int64_t k) { return stops[k]; },
      [=](int64_t k, int64_t to) { marks[to] = owner(k + 1) + 1; });
  Running<Mass, LastMark> last_mark;
  for_each_vector<Mass>(n, [&] VISITOR(int64_t i, int64_t count) {
    store(places + i, last_mark(load(marks + i)) - 1, count);
  });
}

// The first of n sorted ends that is above a point, or else the last.
template <class Mass>
INLINE int32_t first_above(const Mass* ends, int64_t n, Mass point) {
  int64_t found = 0;
  for (; n > 1; n -= n / 2) found += ends[found + n / 2 - 1] <= point ? n / 2 : 0;
  return found;
}

}  // namespace
