// Vectors in the instruction set's registers, with the arithmetic of numbers.
//
// Every instruction set must give the same bits. So no result may depend on the other lanes or on
// their number, and the build forbids the compiler to fuse multiplications and additions itself.
#pragma once

#include <stdint.h>
#include <string.h>

#if defined(__SSE2__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#define INLINE inline __attribute__((always_inline))
#define NOT_INLINE inline __attribute__((noinline))

namespace {

#if defined(__AVX512F__)
constexpr int kRegisterBytes = 64;
#elif defined(__AVX2__)
constexpr int kRegisterBytes = 32;
#else
constexpr int kRegisterBytes = 16;
#endif

// A vector has one register, or two of floats in a file that asks. A processor then works on one
// while it waits for the other's step of a long formula.
#if defined(LONG_FORMULAS) && (defined(__AVX2__) || defined(__aarch64__))
template <class T>
constexpr int kRegisters = 8 / sizeof(T);
#else
template <class T>
constexpr int kRegisters = 1;
#endif

template <class T, int Lanes = kRegisterBytes / sizeof(T)>
struct Register {
  typedef T Type __attribute__((vector_size(Lanes * sizeof(T))));
};

// Return the value whose register k is an expression.
#define BY_REGISTER(Result, ...)                                                                  \
  Result result;                                                                                  \
  _Pragma("GCC unroll 4") for (int k = 0; k < Result::kParts; k++) result.parts[k] = __VA_ARGS__; \
  return result

// The integers that are as wide as a type, and so have as many lanes.
template <int Bytes>
struct Integers;
template <>
struct Integers<4> {
  using Signed = int32_t;
  using Unsigned = uint32_t;
};
template <>
struct Integers<8> {
  using Signed = int64_t;
  using Unsigned = uint64_t;
};
template <class T>
using Signed = typename Integers<sizeof(T)>::Signed;
template <class T>
using Word = typename Integers<sizeof(T)>::Unsigned;
template <class T>
constexpr int kLanes = kRegisters<T> * kRegisterBytes / sizeof(T);

constexpr int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }
constexpr int64_t most(int64_t a, int64_t b) { return a < b ? b : a; }
inline int bit_length(uint64_t x) { return x ? 64 - __builtin_clzll(x) : 0; }

template <class Flags>
INLINE bool any_in_register(Flags all) {
#if defined(__AVX512F__)
  return _mm512_movepi32_mask((__m512i)all);
#elif defined(__AVX2__)
  return _mm256_movemask_ps((__m256)all);
#elif defined(__SSE2__)
  return _mm_movemask_ps((__m128)all);
#elif defined(__aarch64__)
  return vmaxvq_u32((uint32x4_t)all);
#else
  for (unsigned k = 1; k < sizeof all / sizeof all[0]; k++) all[0] |= all[k];
  return all[0];
#endif
}

template <class Part>
INLINE Part lesser(Part a, Part b) {
  return a < b ? a : b;
}
template <class Part>
INLINE Part greater(Part a, Part b) {
  return a > b ? a : b;
}
#if defined(__AVX2__)  // GCC would compare and then blend
INLINE auto lesser(Register<float, 8>::Type a, Register<float, 8>::Type b) {
  return _mm256_min_ps(a, b);
}
INLINE auto greater(Register<float, 8>::Type a, Register<float, 8>::Type b) {
  return _mm256_max_ps(a, b);
}
#endif

// A truth value in each lane: all ones, or zero.
template <class Int>
struct Truths {
  static constexpr int kParts = kRegisters<Int>;
  typename Register<Int>::Type parts[kParts];

  friend INLINE Truths operator&(Truths a, Truths b) {
    BY_REGISTER(Truths, a.parts[k] & b.parts[k]);
  }
  friend INLINE Truths operator|(Truths a, Truths b) {
    BY_REGISTER(Truths, a.parts[k] | b.parts[k]);
  }
  friend INLINE Truths operator~(Truths a) { BY_REGISTER(Truths, ~a.parts[k]); }
  friend INLINE bool any(Truths a) {
    auto all = a.parts[0];
#pragma GCC unroll 4
    for (int k = 1; k < kParts; k++) all |= a.parts[k];
    return any_in_register(all);
  }
};
template <class T>
using Mask = Truths<Signed<T>>;

template <class T>
struct Vec {
  using Part = typename Register<T>::Type;
  using Flags = typename Register<Signed<T>>::Type;
  static constexpr int kParts = kRegisters<T>, kPerPart = kLanes<T> / kParts;
  Part parts[kParts];

  Vec() = default;
  template <class Number, class = decltype(T(Number()))>
  INLINE Vec(Number x) : Vec(filled(T(x))) {}
  static INLINE Vec filled(T x) { BY_REGISTER(Vec, x - Part{}); }
  INLINE T operator[](int lane) const { return parts[lane / kPerPart][lane % kPerPart]; }

  friend INLINE Vec operator-(Vec a) { BY_REGISTER(Vec, -a.parts[k]); }
  friend INLINE Vec operator+(Vec a, Vec b) { BY_REGISTER(Vec, a.parts[k] + b.parts[k]); }
  friend INLINE Vec operator-(Vec a, Vec b) { BY_REGISTER(Vec, a.parts[k] - b.parts[k]); }
  friend INLINE Vec operator*(Vec a, Vec b) { BY_REGISTER(Vec, a.parts[k] * b.parts[k]); }
  friend INLINE Vec operator/(Vec a, Vec b) { BY_REGISTER(Vec, a.parts[k] / b.parts[k]); }
  friend INLINE Vec operator&(Vec a, Vec b) { BY_REGISTER(Vec, a.parts[k] & b.parts[k]); }
  friend INLINE Vec operator|(Vec a, Vec b) { BY_REGISTER(Vec, a.parts[k] | b.parts[k]); }
  friend INLINE Vec operator^(Vec a, Vec b) { BY_REGISTER(Vec, a.parts[k] ^ b.parts[k]); }
  friend INLINE Vec operator<<(Vec a, int bits) { BY_REGISTER(Vec, a.parts[k] << bits); }
  friend INLINE Vec operator>>(Vec a, int bits) { BY_REGISTER(Vec, a.parts[k] >> bits); }
  friend INLINE Mask<T> operator<(Vec a, Vec b) {
    BY_REGISTER(Mask<T>, (Flags)(a.parts[k] < b.parts[k]));
  }
  friend INLINE Mask<T> operator<=(Vec a, Vec b) {
    BY_REGISTER(Mask<T>, (Flags)(a.parts[k] <= b.parts[k]));
  }
  friend INLINE Mask<T> operator==(Vec a, Vec b) {
    BY_REGISTER(Mask<T>, (Flags)(a.parts[k] == b.parts[k]));
  }
  friend INLINE Mask<T> operator>(Vec a, Vec b) { return b < a; }
  friend INLINE Mask<T> operator>=(Vec a, Vec b) { return b <= a; }
  friend INLINE Vec where(Mask<T> mask, Vec a, Vec b) {
    BY_REGISTER(Vec, mask.parts[k] < 0 ? a.parts[k] : b.parts[k]);
  }
  // If either is NaN, these two give the second.
  friend INLINE Vec min(Vec a, Vec b) { BY_REGISTER(Vec, lesser(a.parts[k], b.parts[k])); }
  friend INLINE Vec max(Vec a, Vec b) { BY_REGISTER(Vec, greater(a.parts[k], b.parts[k])); }
};

template <class Int>
INLINE Vec<Int> as_minus_one(Truths<Int> mask) {
  BY_REGISTER(Vec<Int>, mask.parts[k]);
}

// The same numbers in a type of the same width. Floats must be in its range, and are truncated.
template <class To, class From>
INLINE Vec<To> convert(Vec<From> x) {
  BY_REGISTER(Vec<To>, __builtin_convertvector(x.parts[k], typename Vec<To>::Part));
}

template <class To, class From>
INLINE Vec<To> reinterpret(Vec<From> x) {
  BY_REGISTER(Vec<To>, (typename Vec<To>::Part)x.parts[k]);
}

}  // namespace
