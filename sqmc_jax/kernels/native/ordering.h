// The order of particles along the Hilbert curve. ordering.py has the definition.
#pragma once

#include "elementary.h"
#include "sorting.h"

namespace {

constexpr int kMostIndexBits = 96;

// Write the first `n_written` bits of the Hilbert index of cells with `n_bits` a side, by words of
// 32 that lie `stride` apart (Skilling 2004). The cells are spoilt.
template <class Key>
INLINE void hilbert_index(Vec<Key>* cells, int dim, int n_bits, int n_written, Key* words,
                          int64_t stride) {
  Vec<Key> first = cells[0], word = 0, parity = 0;
  for (int plane = n_bits - 1, written = 0; written < n_written; plane--) {
    const Key lower = (Key(1) << plane) - 1;
    for (int d = 0; d < dim && written < n_written; d++) {
      const Vec<Key> own = d ? cells[d] : first, bit = (own >> plane) & 1;
      const Vec<Key> reflected = (0 - bit) & lower, swapped = (first ^ own) & (reflected ^ lower);
      first = first ^ reflected ^ swapped;
      cells[d] = own ^ swapped;
      parity = parity ^ bit;
      word = (word << 1) | parity;
      if (++written % 32 == 0 || written == n_written) {
        store(words + (written - 1) / 32 * stride, word);
        word = 0;
      }
    }
  }
}

// Unsigned integers in the order of the floats, with NaN after infinity.
template <class Real>
INLINE Vec<Word<Real>> float_bits(Vec<Real> x) {
  Vec<Word<Real>> bits = reinterpret<Word<Real>>(where(x == x, x + 0, kNaN));
  return bits ^ ((0 - (bits >> (8 * sizeof(Real) - 1))) | kSignBit<Real>);
}

// The median and the interquartile range of a few of the finite values that count.
template <class Real>
struct Quartiles {
  template <class Counts>
  Quartiles(const Real* x, int64_t n, Counts counts) {
    constexpr int kSize = 16;
    // An odd stride, because Sobol points a power of two apart are alike.
    const int64_t stride = most((n - 1) / (kSize - 1) - 1, 0) | 1;
    Real sample[kSize], sorted[kSize] = {};
    int size = 0;
    for (int64_t k = 0, i = 0; k < kSize; k++, i += stride) {
      const bool is_used = i < n && counts(i) && __builtin_isfinite(x[i]);
      sample[k] = is_used ? x[i] : Real(kInfinity);
      size += is_used;
    }
    sort_few(sample, kSize, [&](int place, int i) { sorted[place] = sample[i]; });
    if (!size) return;
    median = sorted[(size - 1) / 2];
    range = sorted[(3 * size - 1) / 4] - sorted[(size - 1) / 4];
  }

  Real median = 0, range = 0;
};

// Each of its orders is valid until the next is asked for. Coordinates are rows of n.
template <class Real>
class Ordering {
  using Key = Word<Real>;
  static constexpr int kStep = kLanes<Real>, kKeyBits = 32;

 public:
  Ordering(Call& call, int64_t dim, int64_t n)
      : dim_(least(dim, kMostIndexBits)),
        n_(n),
        stride_(n + kStep),
        sorter_(call, n),
        cells_(dim > 1 ? call.scratch<Key>(dim_ * stride_) : nullptr),
        words_(dim > 1 ? call.scratch<Key>(kMostIndexBits / 32 * stride_) : nullptr) {
    call.require(dim > 0, Call::kShape);
  }

  // The definition: by value on a line, and else by the Hilbert index of the coordinates' ranks.
  const Key* exact(const Real* x) {
    if (dim_ == 1) return on_a_line(x, true);
    const int n_bits = least(bit_length(n_), kMostIndexBits / dim_);
    const uint32_t per_rank = UINT32_MAX / n_;
    for (int d = 0; d < dim_; d++, x += n_) {
      const Key *order = on_a_line(x, true), *bits = sorter_.keys;
      for (int64_t i = 0, rank = 0; i < n_; i++) {
        rank = bits[order[i]] == bits[order[rank]] ? rank : i;
        cells_[d * stride_ + order[i]] = uint32_t(rank * per_rank) >> (32 - n_bits);
      }
    }
    for (int64_t i = 0; i < n_; i += kStep) {
      Vec<Key> cells[kMostIndexBits];
      for (int d = 0; d < dim_; d++) cells[d] = load(cells_ + d * stride_ + i, n_ - i);
      hilbert_index(cells, dim_, n_bits, dim_ * n_bits, words_ + i, stride_);
    }
    Key *order = cells_, *next = cells_ + stride_;
    for (int64_t i = 0; i < n_; i++) order[i] = i;
    for (int word = (dim_ * n_bits - 1) / 32; word >= 0; word--) {
      for (int64_t i = 0; i < n_; i++) sorter_.keys[i] = words_[word * stride_ + order[i]];
      const Key* places = sorter_.sort();
      for (int64_t i = 0; i < n_; i++) next[i] = order[places[i]];
      memcpy(order, next, n_ * sizeof(Key));
    }
    return order;
  }

  // An order that is as good for resampling, and cheaper. Particles may be out by a few places. In
  // several dimensions ψ comes from the quartiles, and the index is as short as will tell apart any
  // particles with 16 times the heaviest's mass. If 32 bits will not, it is the exact order.
  const Key* for_resampling(const Real* x, const Key* masses, Key heaviest) {
    if (dim_ == 1) return on_a_line(x, false);
    constexpr int kCrowd = 16;
    const int dim = least(dim_, bit_length(n_ - 1) + 1);
    Real medians[kKeyBits], scales[kKeyBits];
    for (int d = 0; d < dim; d++) {
      Quartiles<Real> sample(x + d * n_, n_, [masses](int64_t i) { return masses[i] > 0; });
      medians[d] = sample.median, scales[d] = Real(0.6) * sample.range;
    }
    if (n_ <= Sorter<Key>::kFew)
      return fill_keys(x, dim, medians, scales, kKeyBits), sorter_.sort();
    const int lengths[] = {bit_length(n_ - 1) + 3, kKeyBits};
    for (int length : lengths) {
      fill_keys(x, dim, medians, scales, length);
      bool is_crowded = false;
      const Key* order = sorter_.deal([&](const Key* tied, int64_t size) {
        if (is_crowded || size <= kCrowd) return;
        uint64_t mass = 0;
        for (int64_t i = 0; i < size; i++) mass += masses[tied[i]];
        is_crowded = mass > uint64_t(heaviest) * kCrowd && !are_equal(x, tied, size);
      });
      if (!is_crowded) return order;
    }
    return exact(x);
  }

 private:
  // Round down to a whole number from zero to below `count`. NaN becomes the greatest.
  static INLINE Vec<Key> index_below(Real count, Vec<Real> x) {
    return reinterpret<Key>(convert<Signed<Real>>(max(min(x, count - 1), 0)));
  }

  // Make the sorter's keys the first bits of the index, in the first `dim` coordinates.
  void fill_keys(const Real* x, int dim, const Real* medians, const Real* scales, int length) {
    const int n_bits = (length + dim - 1) / dim;
    const Real half = 1 << (n_bits - 1);
    for (int64_t i = 0, n = n_; i < n; i += kStep) {
      Vec<Key> cells[kKeyBits];
      for (int d = 0; d < dim; d++) {
        Vec<Real> offset = load(x + d * n + i, n - i) - medians[d];
        Vec<Real> psi = offset / (scales[d] + abs(offset));
        cells[d] = index_below(2 * half, (where(psi == psi, psi, 0) + 1) * half);
      }
      hilbert_index(cells, dim, n_bits, length, sorter_.keys + i, 0);
    }
  }

  bool are_equal(const Real* x, const Key* some, int64_t size) const {
    bool differ = false;
    for (int d = 0; d < dim_ && !differ; d++, x += n_) {
      for (int64_t i = 1; i < size; i++) differ |= x[some[i]] != x[some[0]];
    }
    return !differ;
  }

  const Key* on_a_line(const Real* x, bool is_exact) {
    Key* const keys = sorter_.keys;
    for_each_vector<Real>(n_, [=] VISITOR(int64_t i, int64_t count) {
      store(keys + i, float_bits(load(x + i, count)));
    });
    if (n_ <= Sorter<Key>::kFew) return sorter_.sort();
    const int64_t n_buckets = least(Sorter<Key>::n_buckets(n_), 1 << 23);
    fill_buckets(x, n_buckets);
    const Key* order = sorter_.deal(n_buckets, ignore_ties);
    return is_exact ? sorter_.settle() : order;
  }

  // Share the buckets out by a bell-shaped law with heavy tails. As it is written, each operation
  // is monotone, so rounding cannot put two values out of order.
  void fill_buckets(const Real* x, int64_t count) {
    const Quartiles<Real> sample(x, n_, [](int64_t) { return true; });
    const Vec<Real> per_unit = max(min(1.1 / Vec<Real>(sample.range), 1e30), 1e-30);
    const Real median = sample.median, top = count;
    Key* const buckets = sorter_.buckets;
    for_each_vector<Real>(n_, [=] VISITOR(int64_t i, int64_t size) {
      Vec<Real> offset = load(x + i, size) - median, distance = abs(offset) * per_unit;
      Vec<Real> tail = top / 2 / (1 + distance * (1 + distance));
      store(buckets + i, index_below(top, where(offset < 0, tail, top - tail)));
    });
  }

  const int dim_;
  const int64_t n_, stride_;
  Sorter<Key> sorter_;
  Key *const cells_, *const words_;
};

}  // namespace
