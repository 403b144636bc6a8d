// A stable sort of unsigned keys, in linear time.
//
// The entries are dealt into buckets, and any crowded bucket is dealt again by the range of its own
// keys. Each entry is then within a few places of its own, which it finds by comparing neighbours.
#pragma once

#include "call.h"
#include "elementary.h"
#include "running.h"

namespace {

// Sort a few values by comparing all pairs: each goes to put(place, index). They may be read up to
// the end of a vector, and hold no NaN.
template <class T, class Put>
INLINE void sort_few(const T* values, int n, Put put) {
  for (int i = 0; i < n; i += kLanes<T>) {
    const Vec<T> own = load(values + i);
    const int end = least(n, i + kLanes<T>);
    Vec<Signed<T>> places = i;
#pragma GCC unroll 4
    for (int k = 0; k < i; k++) places = places + as_minus_one(own < values[k]);
    for (int k = i; k < end; k++) {
      const Mask<T> is_later = lane_numbers<Signed<T>>() > k - i;
      places = places - as_minus_one((values[k] < own) | (is_later & (values[k] == own)));
    }
#pragma GCC unroll 4
    for (int k = end; k < n; k++) places = places - as_minus_one(values[k] < own);
    for (int k = i; k < end; k++) put(places[k - i], k);
  }
}

constexpr auto ignore_ties = [](const auto*, int64_t) {};

// Its orders are lists of indices, each valid until the next is asked for.
template <class Key>
class Sorter {
 public:
  Sorter(Call& call, int64_t n)
      : keys(call.scratch<Key>(n)),
        buckets(call.scratch<Key>(n)),
        n_(n),
        order_(call.scratch<Key>(n)),
        ranks_(call.scratch<Key>(n)),
        starts_(call.scratch<Key>(2 * n)),
        margin_(call.scratch<Key>(n + 2 * kCrowd)),
        spare_(call.scratch<Key>(n)),
        crowds_(call.scratch<Range>(n / kCrowd)) {}

  Key *const keys, *const buckets;  // to be filled in

  static constexpr int64_t kFew = 64;  // up to this many are ranked by comparing all pairs
  static int64_t n_buckets(int64_t size) { return size <= 1 << 14 ? 2 * size : size; }

  // Leave each entry within a few places of its own, given its bucket, which must not fall as its
  // key rises. Every long run of equal keys is shown to on_tie(indices, size).
  template <class OnTie>
  const Key* deal(int64_t count, OnTie on_tie) {
    deal_range({0, n_}, count, [](int64_t i) { return i; });
    while (n_crowds_) {
      const Range crowd = crowds_[--n_crowds_];
      Key *const some = order_ + crowd.begin, *const spare = spare_;
      if (int64_t own = spread(keys_of(some, crowd.size), crowd.size); own > 1) {
        memcpy(spare, some, crowd.size * sizeof(Key));
        deal_range(crowd, own, [spare](int64_t i) { return spare[i]; });
      } else {
        on_tie(some, crowd.size);
      }
    }
    return order_;
  }

  // The same, with buckets of its own choice.
  template <class OnTie>
  const Key* deal(OnTie on_tie) {
    return deal(spread(keys, n_), on_tie);
  }

  // Finish what `deal` began: move each entry past the neighbours on the wrong side of it.
  const Key* settle() {
    const int64_t n = n_;
    Key *const key = keys_of(order_, n), *const places = ranks_;
    memset(key - kCrowd, 0, kCrowd * sizeof(Key));
    memset(key + n, 0xFF, (kCrowd + kLanes<Key>)*sizeof(Key));
    for (int64_t i = 0; i < n; i += kLanes<Key>) {
      const Vec<Key> own = load(key + i);
      Vec<Signed<Key>> place = lane_numbers<Signed<Key>>() + i;
#pragma GCC unroll 8
      for (int64_t k = 1; k < kCrowd; k++) {
        place =
            place - as_minus_one(load(key + i + k) < own) + as_minus_one(load(key + i - k) > own);
      }
      store(places + i, place);
    }
    Key *const sorted = spare_, *const order = order_;
    scatter(
        n, [=](int64_t i) { return places[i]; },
        [=](int64_t i, int64_t to) { sorted[to] = order[i]; });
    return sorted;
  }

  const Key* sort() {
    if (n_ > kFew) return deal(ignore_ties), settle();
    for (int64_t i = 0; i < n_; i += kLanes<Key>) store(spare_ + i, load(keys + i) ^ kSignBit<Key>);
    Key* const order = order_;
    // AVX2 has no comparison of unsigned numbers.
    sort_few(reinterpret_cast<Signed<Key>*>(spare_), n_, [order](int to, int i) { order[to] = i; });
    return order;
  }

 private:
  static constexpr int64_t kCrowd = 8;  // a bucket with more than this is dealt again
  struct Range {
    int64_t begin, size;
  };

  Key* keys_of(const Key* some, int64_t size) const {
    Key *const found = margin_ + kCrowd, *const all = keys;
#pragma GCC unroll 4
    for (int64_t i = 0; i < size; i++) found[i] = all[some[i]];
    return found;
  }

  // Choose buckets of equal width between the least key and the greatest, and return their number.
  int64_t spread(const Key* own, int64_t size) {
    Vec<Key> lows = *own, highs = *own;
    for (int64_t i = 0; i < size; i += kLanes<Key>) {
      Vec<Key> some = where(first_lanes<Key>(size - i), load(own + i), *own);
      lows = min(lows, some), highs = max(highs, some);
    }
    Key low = *own, high = *own;
    for (int k = 0; k < kLanes<Key>; k++) {
      low = lows[k] < low ? lows[k] : low;
      high = highs[k] > high ? highs[k] : high;
    }
    const int shift = most(0, bit_length(high - low) - bit_length(n_buckets(size) / 2));
    for (int64_t i = 0; i < size; i += kLanes<Key>) {
      store(buckets + i, (load(own + i) - low) >> shift);
    }
    return ((high - low) >> shift) + 1;
  }

  // A counting sort of index(0), index(1), ... into a range of the order. It notes the crowds.
  template <class Index>
  void deal_range(Range range, int64_t count, Index index) {
    Key *const starts = starts_, *const ranks = ranks_, *const bucket = buckets;
    Key* const order = order_ + range.begin;
    memset(starts, 0, (count + kLanes<Key>)*sizeof(Key));
    scatter(
        range.size, [=](int64_t i) { return bucket[i]; },
        [=](int64_t i, int64_t b) { ranks[i] = starts[b]++; });
    Running<Key, Add> running_sum;
    for (int64_t b = 0; b < count; b += kLanes<Key>) {
      const Vec<Key> sizes = load(starts + b);
      store(starts + b, running_sum(sizes) - sizes);
      if (__builtin_expect(any(reinterpret<Signed<Key>>(sizes) > kCrowd), 0)) {
        note_crowds(range.begin, starts + b, sizes);
      }
    }
    scatter(
        range.size, [=](int64_t i) { return starts[bucket[i]] + ranks[i]; },
        [=](int64_t i, int64_t to) { order[to] = index(i); });
  }

  void note_crowds(int64_t begin, const Key* starts, Vec<Key> sizes) {
    for (int k = 0; k < kLanes<Key>; k++) {
      if (sizes[k] > kCrowd) crowds_[n_crowds_++] = {begin + int64_t(starts[k]), int64_t(sizes[k])};
    }
  }

  const int64_t n_;
  Key *const order_, *const ranks_, *const starts_, *const margin_, *const spare_;
  Range* const crowds_;
  int64_t n_crowds_ = 0;
};

}  // namespace
