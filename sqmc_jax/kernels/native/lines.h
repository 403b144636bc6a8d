// Walking through arrays that broadcast against a call's first result, a line of entries at a time.
#pragma once

#include "call.h"

namespace {

// A line's entries in one array, which may hold a single number for all of them.
template <class T>
struct Line {
  T* start;
  int64_t length;
  bool is_shared;

  INLINE Vec<T> operator[](int64_t i) const {
    return is_shared ? Vec<T>(*start) : load(start + i, length - i);
  }
  INLINE void put(int64_t i, Vec<T> values) const { store(start + i, values, length - i); }
};

class Lines {
 public:
  // The arrays may be stacks of any number of rows, along one axis that does not broadcast.
  explicit Lines(Call& call, int64_t row_axis = -1)
      : whole_(call.result(0)), row_axis_(row_axis), split_(row_axis + 1) {
    call.require(row_axis < whole_.rank, Call::kShape);
    for (int64_t k = 0; k < call.n_operands(); k++) admit(call, call.operand(k));
    if (!call.ok()) return;
    length_ = extent(whole_, split_, whole_.rank);
    count_ = length_ > 0;
    for (int64_t axis = 0; axis < split_; axis++)
      count_ *= axis == row_axis ? 1 : whole_.dims[axis];
  }

  int64_t count() const { return count_; }
  int64_t length() const { return length_; }

  template <class T>
  Line<T> of(const Array& array, int64_t line, int64_t row = 0) const {
    int64_t own_length = extent(array, split_, array.rank), stride = own_length, offset = 0;
    for (int64_t axis = split_ - 1; axis >= 0; stride *= array.dims[axis--]) {
      if (axis == row_axis_) {
        offset += row * stride;
      } else if (line > 0) {
        offset += array.dims[axis] > 1 ? line % whole_.dims[axis] * stride : 0;
        line /= whole_.dims[axis];
      }
    }
    return {static_cast<T*>(array.data) + offset, length_, own_length == 1};
  }

 private:
  // A line takes in the last axes, as long as each array has either all of them or none.
  void admit(Call& call, const Array& array) {
    if (!call.require(array.rank == whole_.rank, Call::kShape)) return;
    bool has_some = false, lacks_some = false;
    for (int64_t axis = array.rank - 1; axis >= 0; axis--) {
      if (axis == row_axis_) continue;
      call.require(array.dims[axis] == whole_.dims[axis] || array.dims[axis] == 1, Call::kShape);
      has_some |= array.dims[axis] != 1;
      lacks_some |= array.dims[axis] != whole_.dims[axis];
      if (has_some && lacks_some) split_ = most(split_, axis + 1);
    }
  }

  const Array& whole_;
  int64_t row_axis_, split_, length_ = 0, count_ = 0;
};

}  // namespace
