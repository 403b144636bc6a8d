// Picking particles by index, from arrays of any type, and its transpose. gather.py has the
// contract.
#include "call.h"

namespace {

template <class Item>
void gather_rows(Call& call, const int32_t* index, const Array& from, const Array& to) {
  const int64_t last = from.rank - 1, n = from.dims[last], m = to.dims[last];
  const int64_t n_rows = extent(from, call.batch_rank(), last);
  const Item* values = static_cast<const Item*>(from.data);
  Item* picked = static_cast<Item*>(to.data);
  for (int64_t run = 0; run < call.n_runs(); run++, index += m) {
    for (int64_t row = 0; row < n_rows; row++, values += n, picked += m) {
#pragma GCC unroll 4
      for (int64_t i = 0; i < m; i++) picked[i] = values[index[i]];
    }
  }
}

// A negative index counts as huge.
uint32_t greatest_of(const int32_t* index, int64_t size) {
  Vec<uint32_t> lanes = 0;
  for (int64_t i = 0; i < size; i += kLanes<int32_t>) {
    lanes = max(lanes, reinterpret<uint32_t>(load(index + i, size - i)));
  }
  uint32_t greatest = 0;
  for (int k = 0; k < kLanes<int32_t>; k++) greatest = most(greatest, lanes[k]);
  return greatest;
}

// Check that two arrays differ only in their last axis: of indices in one, and above them in the
// other.
bool are_paired(Call& call, const Array& indexed, const Array& picked, int64_t m,
                uint32_t greatest) {
  const int64_t last = indexed.rank - 1, batch_rank = call.batch_rank();
  const bool fits = call.ok() && indexed.dtype == picked.dtype && indexed.rank == picked.rank &&
                    last >= batch_rank && extent(indexed, 0, batch_rank) == call.n_runs() &&
                    !memcmp(indexed.dims, picked.dims, last * sizeof(int64_t)) &&
                    picked.dims[last] == m;
  return call.require(fits, Call::kShape) &&
         call.require(greatest < indexed.dims[last], "an index is out of range");
}

template <class Real>
void sum_by_index(Call& call) {
  const int64_t m = call.length(call.operand(0), 0);
  const int32_t* index = call.rows<int32_t>(call.operand(0), m);
  const Array &from = call.operand(1), &to = call.result(0);
  const Real* values = call.data<Real>(from);
  Real* sums = call.data<Real>(to);
  if (!call.ok() || !are_paired(call, to, from, m, greatest_of(index, call.n_runs() * m))) return;
  const int64_t n = to.dims[to.rank - 1], n_rows = extent(to, call.batch_rank(), to.rank - 1);
  for (int64_t run = 0; run < call.n_runs(); run++, index += m) {
    for (int64_t row = 0; row < n_rows; row++, values += m, sums += n) {
      memset(sums, 0, n * sizeof(Real));
      scatter(
          m, [=](int64_t i) { return index[i]; },
          [=](int64_t i, int64_t k) { sums[k] += values[i]; });
    }
  }
}

template <class>
void gather(Call& call) {
  const int64_t m = call.length(call.operand(0), 0);
  const int32_t* index = call.rows<int32_t>(call.operand(0), m);
  const uint32_t greatest = call.ok() ? greatest_of(index, call.n_runs() * m) : 0;
  for (int64_t k = 1; k < call.n_operands(); k++) {
    const Array &from = call.operand(k), &to = call.result(k - 1);
    if (!are_paired(call, from, to, m, greatest)) return;
    switch (from.dtype) {
      case XLA_FFI_DataType_PRED:
        gather_rows<uint8_t>(call, index, from, to);
        break;
      case XLA_FFI_DataType_S32:
      case XLA_FFI_DataType_F32:
        gather_rows<uint32_t>(call, index, from, to);
        break;
      case XLA_FFI_DataType_S64:
      case XLA_FFI_DataType_F64:
        gather_rows<uint64_t>(call, index, from, to);
        break;
      default:
        call.require(false, "an array has the wrong type");
    }
  }
}

}  // namespace

KERNEL(gather)
KERNEL(sum_by_index)
