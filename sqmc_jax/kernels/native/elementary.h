// Elementary functions of vectors, good to a few units in the last place.
#pragma once

#include <float.h>

#include "instructions.h"
#include "lanes.h"

namespace {

template <class Real>
constexpr bool kIsDouble = sizeof(Real) == 8;
template <class Real>
constexpr Real kEpsilon = kIsDouble<Real> ? DBL_EPSILON : FLT_EPSILON;
template <class Real>
constexpr Real kTiny = kIsDouble<Real> ? DBL_MIN : FLT_MIN;
template <class Real>
constexpr int kFractionBits = kIsDouble<Real> ? 52 : 23;
template <class Real>
constexpr Word<Real> kSignBit = Word<Real>(1) << (8 * sizeof(Real) - 1);
constexpr double kInfinity = __builtin_inf(), kNaN = __builtin_nan("");
// log 2, in two parts of which the first has few digits.
constexpr double kLog2High = 0.693359375, kLog2Low = -2.1219444005469057e-4;

// A polynomial whose highest power comes first. Terms go in pairs, which halves the latency.
template <class V, class A>
INLINE V horner(V, A a) {
  return a;
}
template <class V, class A, class B>
INLINE V horner(V x, A a, B b) {
  return multiply_add(x, V(a), V(b));
}
template <class V, class A, class B, class C, class... Rest>
INLINE V horner(V x, A a, B b, C c, Rest... rest) {
  return horner(x, horner(x * x, a, horner(x, b, c)), rest...);
}

template <class Real>
INLINE Vec<Real> abs(Vec<Real> x) {
  return reinterpret<Real>(reinterpret<Word<Real>>(x) & (kSignBit<Real> - 1));
}

template <class Real>
INLINE Mask<Real> is_finite(Vec<Real> x) {
  return abs(x) < kInfinity;
}

// exp(x) as power * (1 + rest), where power is one of two. It is zero or infinite near the ends
// of the range of normal numbers.
template <class Real>
struct Exponential {
  INLINE explicit Exponential(Vec<Real> x) {
    constexpr int kBias = kIsDouble<Real> ? 1023 : 127;
    constexpr Real kShift = 1.5 / kEpsilon<Real> + kBias;  // leaves an exponent in the low bits
    x = max(-kBias * 0.6931471805599453, min((kBias + 1) * 0.6931471805599453, x));
    Vec<Real> shifted = horner(x, 1.4426950408889634, kShift), k = shifted - kShift;
    Vec<Real> r = horner(k, -kLog2Low, horner(k, -kLog2High, x)), high = 1 / 5040.;
    if constexpr (kIsDouble<Real>) {
      high = horner(r, 1 / 6227020800., 1 / 479001600., 1 / 39916800., 1 / 3628800., 1 / 362880.,
                    1 / 40320., high);
    }
    rest = multiply_add(r * r, horner(r, high, 1 / 720., 1 / 120., 1 / 24., 1 / 6., 0.5), r);
    power = reinterpret<Real>(reinterpret<Word<Real>>(shifted) << kFractionBits<Real>);
  }

  INLINE Vec<Real> value() const { return power * (1 + rest); }
  INLINE Vec<Real> less_one() const { return where(power == 1, rest, value() - 1); }

  Vec<Real> power, rest;
};

// log x, given also x - 1 with all its digits.
template <class Real>
INLINE Vec<Real> logarithm(Vec<Real> x, Vec<Real> less_one) {
  using Bits = Vec<Word<Real>>;
  constexpr Real kWhole = 1 / kEpsilon<Real>;
  constexpr int kBias = kIsDouble<Real> ? 1023 : 127;
  auto bits = [](Vec<Real> value) { return reinterpret<Word<Real>>(value); };
  // x is 2^k m, with m between the roots of a half and of two.
  Bits exponent = (bits(x) + (bits(1) - bits(0.7071067811865476))) >> kFractionBits<Real>;
  Vec<Real> m = reinterpret<Real>(bits(x) + bits(1) - (exponent << kFractionBits<Real>));
  Vec<Real> k = reinterpret<Real>(exponent | bits(kWhole)) - (kWhole + kBias);
  Vec<Real> f = where(k == 0, less_one, m - 1), s = f / (2 + f), t = s * s, high = 2 / 9.;
  if constexpr (kIsDouble<Real>) {
    high = horner(t, 2 / 21., 2 / 19., 2 / 17., 2 / 15., 2 / 13., 2 / 11., high);
  }
  Vec<Real> log_m = multiply_add(s, horner(t, high, 2 / 7., 2 / 5., 2 / 3., -f), f);
  Vec<Real> value = horner(k, kLog2High, horner(k, kLog2Low, log_m));
  Mask<Real> is_usual = (x < kInfinity) & (x >= kTiny<Real>);
  if (__builtin_expect(!any(~is_usual), 1)) return value;
  return where(is_usual, value, where(x < 0, kNaN, where(x < 1, -kInfinity, x)));
}

// In double precision the formulas are long and used all over, so copies would slow the build.
INLINE Vec<float> log(Vec<float> x, Vec<float> less_one) { return logarithm(x, less_one); }
NOT_INLINE Doubles log(Doubles x, Doubles less_one) { return logarithm(x, less_one); }
INLINE Exponential<float> exponential(Vec<float> x) { return Exponential<float>(x); }
NOT_INLINE Exponential<double> exponential(Doubles x) { return Exponential<double>(x); }

template <class Real>
INLINE Vec<Real> exp(Vec<Real> x) {
  return exponential(x).value();
}

template <class Real>
INLINE Vec<Real> expm1(Vec<Real> x) {
  return exponential(x).less_one();
}

template <class Real>
INLINE Vec<Real> log(Vec<Real> x) {
  return log(x, x - 1);
}

template <class Real>
INLINE Vec<Real> log1p(Vec<Real> x) {
  return log(1 + x, x);
}

// Put solve(wanted, arguments...) in the wanted lanes, working in double precision.
template <class Solve, class... Arguments>
NOT_INLINE Doubles solve_where(Mask<double> wanted, Doubles others, Solve solve,
                               Arguments... given) {
  return any(wanted) ? where(wanted, solve(wanted, given...), others) : others;
}

template <class Solve, class... Arguments>
NOT_INLINE Vec<float> solve_where(Mask<float> wanted, Vec<float> others, Solve solve,
                                  Arguments... given) {
  float found[kLanes<float>];
  for (int first = 0; first < kLanes<float>; first += kLanes<double>) {
    auto half = [first](Vec<float> x) {
      double lanes[kLanes<float>];
      store(lanes, x);
      return load(lanes + first);
    };
    Mask<double> own = half(where(wanted, Vec<float>(1), 0)) > 0;
    store(found + first, solve_where(own, half(others), solve, half(given)...));
  }
  return load(found);
}

}  // namespace
