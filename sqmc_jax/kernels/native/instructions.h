// Arithmetic that C++ has no operator for, by the instruction set's own means.
#pragma once

#include "vectors.h"

namespace {

using Floats = Vec<float>;
using Doubles = Vec<double>;

// Only the baseline lacks instructions for these, and it gives the same bits more slowly.
#if defined(__AVX512F__)
#define SQRT(part, type) _mm512_maskz_sqrt_##type(-1, part)
#define FLOOR(part, type) _mm512_maskz_roundscale_##type(-1, part, _MM_FROUND_FLOOR)
#define FUSED(a, b, c) _mm512_fmadd_ps(a, b, c)
#elif defined(__AVX2__)
#define SQRT(part, type) _mm256_sqrt_##type(part)
#define FLOOR(part, type) _mm256_floor_##type(part)
#define FUSED(a, b, c) _mm256_fmadd_ps(a, b, c)
#elif defined(__aarch64__)
#define NEON_ps(name, part) (Floats::Part) name##_f32((float32x4_t)part)
#define NEON_pd(name, part) (Doubles::Part) name##_f64((float64x2_t)part)
#define SQRT(part, type) NEON_##type(vsqrtq, part)
#define FLOOR(part, type) NEON_##type(vrndmq, part)
#define FUSED(a, b, c) (Floats::Part) vfmaq_f32((float32x4_t)c, (float32x4_t)a, (float32x4_t)b)
#else
#define SQRT(part, type) sqrt_by_lane(part)
#define FLOOR(part, type) floor_by_adding(part)
#define FUSED(a, b, c) fused_in_double(a, b, c)

template <class Part>
INLINE Part sqrt_by_lane(Part x) {
  for (unsigned k = 0; k < sizeof x / sizeof x[0]; k++) x[k] = __builtin_sqrt(x[k]);
  return x;
}

template <class Part>
INLINE Part floor_by_adding(Part x) {
  const Part whole = (sizeof x[0] == 8 ? 0x1p52f : 0x1p23f) - Part{};  // has no fractions
  const Part shift = x < 0 ? -whole : whole, nearest = (x + shift) - shift;
  return ((x > -whole) & (x < whole) & (x != 0)) ? (nearest > x ? nearest - 1 : nearest) : x;
}

// The product is exact. Rounding the sum twice goes wrong only if it lands halfway between floats.
NOT_INLINE Floats::Part fused_in_double(Floats::Part a, Floats::Part b, Floats::Part c) {
  using Wide = Register<double, 4>::Type;
  const Wide sum = __builtin_convertvector(a, Wide) * __builtin_convertvector(b, Wide) +
                   __builtin_convertvector(c, Wide);
  const auto rest = __builtin_convertvector((Register<int64_t, 4>::Type)sum, Floats::Flags);
  const Floats::Flags halfway = (rest & 0x1FFFFFFF) == 0x10000000;
  if (!any_in_register(halfway)) return __builtin_convertvector(sum, Floats::Part);
  for (int k = 0; k < 4; k++) a[k] = __builtin_fmaf(a[k], b[k], c[k]);
  return a;
}
#endif

INLINE Floats sqrt(Floats x) { BY_REGISTER(Floats, SQRT(x.parts[k], ps)); }
INLINE Doubles sqrt(Doubles x) { BY_REGISTER(Doubles, SQRT(x.parts[k], pd)); }
INLINE Floats floor(Floats x) { BY_REGISTER(Floats, FLOOR(x.parts[k], ps)); }
INLINE Doubles floor(Doubles x) { BY_REGISTER(Doubles, FLOOR(x.parts[k], pd)); }

// a b + c. Floats are rounded once, and doubles twice, as the baseline has no wider type.
INLINE Floats multiply_add(Floats a, Floats b, Floats c) {
  BY_REGISTER(Floats, FUSED(a.parts[k], b.parts[k], c.parts[k]));
}
INLINE Doubles multiply_add(Doubles a, Doubles b, Doubles c) { return a * b + c; }

}  // namespace
