// Running sums, and their like, a vector at a time.
#pragma once

#include "lanes.h"

namespace {

// Move each lane up by `Distance` places, and fill in zeros.
template <int Distance, int... Done, class T>
INLINE Vec<T> shift_up(Vec<T> v) {
  if constexpr (sizeof...(Done) < kLanes<T>) {
    return shift_up<Distance, Done..., sizeof...(Done)>(v);
  } else {
    static_assert(sizeof v == kRegisterBytes);
    const typename Vec<T>::Part zeros = {};
#if defined(__clang__)
    v.parts[0] = __builtin_shufflevector(zeros, v.parts[0], (Done + kLanes<T> - Distance)...);
#else
    const typename Vec<T>::Flags places = {(Done + kLanes<T> - Distance)...};
    v.parts[0] = __builtin_shuffle(zeros, v.parts[0], places);
#endif
    return v;
  }
}

// Accumulates vector after vector by an associative operation whose identity is zero.
template <class T, class Combine>
class Running {
 public:
  INLINE Vec<T> operator()(Vec<T> v) {
    v = within<1>(v);
    Vec<T> result = Combine()(before_, v);
    before_ = Combine()(before_, Vec<T>(v[kLanes<T> - 1]));
    return result;
  }

 private:
  template <int Distance>
  static INLINE Vec<T> within(Vec<T> v) {
    if constexpr (Distance == kLanes<T>) {
      return v;
    } else {
      return within<2 * Distance>(Combine()(shift_up<Distance>(v), v));
    }
  }

  Vec<T> before_ = 0;
};

struct Add {
  template <class V>
  INLINE V operator()(V earlier, V later) const {
    return earlier + later;
  }
};

}  // namespace
