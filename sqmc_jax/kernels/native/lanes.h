// Moving vectors to and from arrays, whose last entries may not fill one.
#pragma once

#include "vectors.h"

#define VISITOR(...) (__VA_ARGS__) __attribute__((always_inline))

namespace {

template <class T>
INLINE Vec<T> load(const T* from) {
  Vec<T> v;
#pragma GCC unroll 4
  for (int k = 0; k < v.kParts; k++) memcpy(&v.parts[k], from + k * v.kPerPart, kRegisterBytes);
  return v;
}

// The type in memory may have another width.
template <class To, class T>
INLINE void store(To* to, Vec<T> v) {
#pragma GCC unroll 4
  for (int k = 0; k < v.kParts; k++) {
    auto part = __builtin_convertvector(v.parts[k], typename Register<To, Vec<T>::kPerPart>::Type);
    memcpy(to + k * v.kPerPart, &part, sizeof part);
  }
}

template <class T>
NOT_INLINE Vec<T> load_few(const T* from, int64_t count) {
  T padded[kLanes<T>];
  store(padded, Vec<T>(*from));
  memcpy(padded, from, count * sizeof(T));
  return load(padded);
}

// Read no more than `count` entries, which is at least one. Further lanes repeat the first.
template <class T>
INLINE Vec<T> load(const T* from, int64_t count) {
  if (__builtin_expect(count >= kLanes<T>, 1)) return load(from);
#if defined(__AVX512F__)
  const uint64_t mask = (1ull << count * sizeof(T) / 4) - 1;
  BY_REGISTER(Vec<T>, (typename Vec<T>::Part)_mm512_mask_loadu_epi32(
                          (__m512i)Vec<T>(*from).parts[0], mask >> 16 * k,
                          from + least(count, k * Vec<T>::kPerPart)));
#else
  return load_few(from, count);
#endif
}

template <class To, class T>
INLINE void store(To* to, Vec<T> v, int64_t count) {
  if (__builtin_expect(count >= kLanes<T>, 1)) return store(to, v);
  To lanes[kLanes<T>];
  store(lanes, v);
  memcpy(to, lanes, count * sizeof(To));
}

// Call visit(i, count) for each vector of n entries. The full ones are compiled apart.
template <class T, class Visit>
INLINE void for_each_vector(int64_t n, Visit visit) {
  int64_t i = 0;
  for (; i + kLanes<T> <= n; i += kLanes<T>) visit(i, kLanes<T>);
  if (i < n) visit(i, n - i);
}

// Call write(i, place(i)) for each i below n, finding several places before any is written to. A
// processor may not read past a write whose address it does not know yet.
template <class Place, class Write>
INLINE void scatter(int64_t n, Place place, Write write) {
  constexpr int kAtOnce = 8;
  int64_t i = 0;
  for (; i + kAtOnce <= n; i += kAtOnce) {
    int64_t places[kAtOnce];
#pragma GCC unroll 8
    for (int k = 0; k < kAtOnce; k++) places[k] = place(i + k);
#pragma GCC unroll 8
    for (int k = 0; k < kAtOnce; k++) write(i + k, places[k]);
  }
  for (; i < n; i++) write(i, place(i));
}

// 0, 1, 2, ...
template <class T>
INLINE Vec<T> lane_numbers() {
  static constexpr T kNumbers[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  static_assert(kLanes<T> <= 16);
  return load(kNumbers);
}

template <class T>
INLINE Mask<T> first_lanes(int64_t count) {
  return lane_numbers<Signed<T>>() < least(count, kLanes<T>);
}

}  // namespace
