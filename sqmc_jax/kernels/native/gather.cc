// Picking particles by index, from arrays of any type. gather.py has the contract.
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

template <class>
void gather(Call& call) {
  const int64_t m = call.length(call.operand(0), 0), batch_rank = call.batch_rank();
  const int32_t* index = call.rows<int32_t>(call.operand(0), m);
  const uint32_t greatest = call.ok() ? greatest_of(index, call.n_runs() * m) : 0;
  for (int64_t k = 1; k < call.n_operands(); k++) {
    const Array &from = call.operand(k), &to = call.result(k - 1);
    const int64_t last = from.rank - 1;
    const bool fits = call.ok() && from.dtype == to.dtype && from.rank == to.rank &&
                      last >= batch_rank && extent(from, 0, batch_rank) == call.n_runs() &&
                      !memcmp(from.dims, to.dims, last * sizeof(int64_t)) && to.dims[last] == m;
    if (!call.require(fits, Call::kShape)) return;
    if (!call.require(greatest < from.dims[last], "an index is out of range")) return;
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
