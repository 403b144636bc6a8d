// One call of a kernel by XLA: its arrays, checked against what the kernel expects of them.
//
// Every array starts with the same number of axes for the batch of runs. The last result is scratch
// space. Static settings come as one list of integers. See kernel.py for the other side.
#pragma once

#include "exports.h"
#include "lanes.h"
#include "xla/ffi/api/c_api.h"

#if defined(__SANITIZE_ADDRESS__)
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(address, size)
#define ASAN_UNPOISON_MEMORY_REGION(address, size)
#endif

namespace {

using Array = XLA_FFI_Buffer;

constexpr XLA_FFI_DataType type_of(const bool*) { return XLA_FFI_DataType_PRED; }
constexpr XLA_FFI_DataType type_of(const uint8_t*) { return XLA_FFI_DataType_U8; }
constexpr XLA_FFI_DataType type_of(const int32_t*) { return XLA_FFI_DataType_S32; }
constexpr XLA_FFI_DataType type_of(const int64_t*) { return XLA_FFI_DataType_S64; }
constexpr XLA_FFI_DataType type_of(const uint32_t*) { return XLA_FFI_DataType_U32; }
constexpr XLA_FFI_DataType type_of(const uint64_t*) { return XLA_FFI_DataType_U64; }
constexpr XLA_FFI_DataType type_of(const float*) { return XLA_FFI_DataType_F32; }
constexpr XLA_FFI_DataType type_of(const double*) { return XLA_FFI_DataType_F64; }

// The product of the lengths of some axes.
inline int64_t extent(const Array& array, int64_t first, int64_t stop) {
  int64_t size = 1;
  for (int64_t axis = first; axis < stop; axis++) size *= array.dims[axis];
  return size;
}

// A kernel asks for all that it needs, and touches nothing unless the call is then still `ok`.
class Call {
 public:
  explicit Call(const XLA_FFI_CallFrame& frame) : frame_(frame) {
    const XLA_FFI_Array* list = nullptr;
    if (frame.attrs.size == 1 && frame.attrs.types[0] == XLA_FFI_AttrType_ARRAY) {
      list = static_cast<const XLA_FFI_Array*>(frame.attrs.attrs[0]);
    }
    if (!require(list && list->dtype == XLA_FFI_DataType_S32 && list->size > 0, kSettings)) return;
    settings_ = static_cast<const int32_t*>(list->data) + 1;
    n_settings_ = list->size - 1;
    batch_rank_ = settings_[-1];
    if (!require(batch_rank_ >= 0 && batch_rank_ <= result(0).rank, kShape)) return;
    n_runs_ = extent(result(0), 0, batch_rank_);
    const Array& scratch = result(frame.rets.size - 1);
    if (!require(frame.rets.size > 1 && scratch.rank == 1, kScratch)) return;
    uint8_t* start = data<uint8_t>(scratch);
    if (!require(scratch.dims[0] >= kAlignment, kScratch)) return;
    scratch_ = free_ = start + -uintptr_t(start) % kAlignment;
    scratch_end_ = start + scratch.dims[0];
  }
  ~Call() { ASAN_UNPOISON_MEMORY_REGION(scratch_, free_ - scratch_); }

  bool ok() const { return !fault_; }
  const char* fault() const { return fault_; }
  bool require(bool holds, const char* message) {
    if (!holds && ok()) fault_ = message;
    return ok();
  }

  int64_t batch_rank() const { return batch_rank_; }
  int64_t n_runs() const { return n_runs_; }
  int64_t n_operands() const { return frame_.args.size; }
  const Array& operand(int64_t k) { return pick(frame_.args.args, frame_.args.size, k); }
  const Array& result(int64_t k) { return pick(frame_.rets.rets, frame_.rets.size, k); }

  const int32_t* settings(int64_t count) {
    require(count == n_settings_, kSettings);
    return settings_;
  }
  // One of the settings, which must lie between two bounds.
  int32_t setting(int64_t k, int64_t low, int64_t high) {
    bool fits = k < n_settings_ && settings_[k] >= low && settings_[k] <= high;
    return require(fits, kSettings) ? settings_[k] : low;
  }

  // The length of an axis after the batch's.
  int64_t length(const Array& array, int64_t axis) {
    return require(batch_rank_ + axis < array.rank, kShape) ? array.dims[batch_rank_ + axis] : 0;
  }
  // That of an axis of particles.
  int64_t n_particles(const Array& array, int64_t axis) {
    int64_t n = length(array, axis);
    return require(n > 0 && n <= kMostParticles, "the number of particles is out of range") ? n : 1;
  }

  template <class T>
  T* data(const Array& array) {
    T* start = static_cast<T*>(array.data);
    require(array.dtype == type_of(start), "an array has the wrong type");
    return start;
  }
  // The data of an array that has this shape for each run.
  template <class T, class... Lengths>
  T* rows(const Array& array, Lengths... lengths) {
    int64_t axis = batch_rank_;
    require(ok() && array.rank == axis + int64_t(sizeof...(lengths)) &&
                extent(array, 0, axis) == n_runs_ && ((array.dims[axis++] == lengths) && ...),
            kShape);
    return data<T>(array);
  }

  // Room for `count` entries and one more vector.
  template <class T>
  T* scratch(int64_t count) {
    int64_t size = (count * sizeof(T) + kLanes<float> * sizeof(float) + kAlignment - 1) /
                   kAlignment * kAlignment;
    if (!require(size + kAlignment <= scratch_end_ - free_, kScratch)) return nullptr;
    ASAN_POISON_MEMORY_REGION(free_ + size, kAlignment);
    T* start = reinterpret_cast<T*>(free_);
    free_ += size + kAlignment;
    return start;
  }

  static constexpr const char* kShape = "an array has the wrong shape";

 private:
  static constexpr int64_t kAlignment = 64, kMostParticles = 1 << 26;
  static constexpr const char* kSettings = "the settings do not fit";
  static constexpr const char* kScratch = "there is too little scratch space";

  const Array& pick(void** arrays, int64_t count, int64_t k) {
    static constexpr Array kNone{};
    return require(k >= 0 && k < count, "an array is missing") ? *static_cast<Array*>(arrays[k])
                                                               : kNone;
  }

  const XLA_FFI_CallFrame& frame_;
  const char* fault_ = nullptr;
  const int32_t* settings_ = nullptr;
  int64_t n_settings_ = 0, batch_rank_ = 0, n_runs_ = 0;
  uint8_t *scratch_ = nullptr, *free_ = nullptr, *scratch_end_ = nullptr;
};

// Answer XLA, which asks for the version of the interface once and then only for runs.
inline XLA_FFI_Error* handle(XLA_FFI_CallFrame* frame, void (*in_float32)(Call&),
                             void (*in_float64)(Call&)) {
  if (frame->extension_start && frame->extension_start->type == XLA_FFI_Extension_Metadata) {
    auto* asked = reinterpret_cast<XLA_FFI_Metadata_Extension*>(frame->extension_start);
    asked->metadata->api_version = {XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, XLA_FFI_API_MAJOR,
                                    XLA_FFI_API_MINOR};
    asked->metadata->traits = 0;
    asked->metadata->state_type_id = XLA_FFI_UNKNOWN_TYPE_ID;
    return nullptr;
  }
  Call call(*frame);
  bool is_double =
      call.operand(0).dtype == XLA_FFI_DataType_F64 || call.result(0).dtype == XLA_FFI_DataType_F64;
  if (call.ok()) (is_double ? in_float64 : in_float32)(call);
  if (call.ok()) return nullptr;
  XLA_FFI_Error_Create_Args error = {XLA_FFI_Error_Create_Args_STRUCT_SIZE, nullptr, call.fault(),
                                     XLA_FFI_Error_Code_INVALID_ARGUMENT};
  return frame->api->XLA_FFI_Error_Create(&error);
}

}  // namespace

// Export a kernel under a name that ends in the instruction set. Each file is compiled once for
// each set, and keeps all else in an unnamed namespace, so that the copies stay apart.
#define JOINED(name, suffix) sqmc_##name##_##suffix
#define SYMBOL(name, suffix) JOINED(name, suffix)
#define KERNEL(name)                                                               \
  EXPORT XLA_FFI_Error* SYMBOL(name, INSTRUCTION_SET)(XLA_FFI_CallFrame * frame) { \
    return handle(frame, name<float>, name<double>);                               \
  }
