// The quantiles of the gamma and beta laws. gamma.py has the method.
//
// A level comes as its normal score z and its smaller tail.
#pragma once

#include "expansions.h"
#include "tails.h"

namespace {

// Below this a small shape's CDF comes from its series, and above from its fraction.
constexpr double kSplit = 1.25, kLogSplit = 0.22314355131420976;

// Solve log x + log(1 + a J(x)) / a = y, J = Σ (-x)^k / (k! (a + k)), by a step of Halley's.
template <class Real>
INLINE Vec<Real> below_split(Vec<Real> y, Vec<Real> y_split, Vec<Real> a) {
  Vec<Real> ratio = exp(y - y_split), linear = exp(y_split) / (a + 1);
  Vec<Real> t = y + ratio * (linear + (kLogSplit - y_split - linear) * ratio * ratio), x = exp(t);
  Vec<Real> top = 0, bottom = 1;
  double coefficient = 1 / 3628800.;
#pragma GCC unroll 10
  for (int k = 10; k > 0; coefficient *= -k--) {  // over a common denominator
    top = x * (coefficient * bottom + (a + k) * top);
    bottom = (a + k) * bottom;
  }
  Vec<Real> series = a * top / bottom, slope = exp(-x) / (1 + series);
  Vec<Real> miss = (t - y) + log1p(series) / a;
  Vec<Real> step = miss / (slope - 0.5 * miss * (a - x - a * slope));
  return where(abs(step) < 0.05, t - step, kNaN);
}

// Wilson and Hilferty's guess of a gamma quantile over its shape.
template <class Real>
INLINE Vec<Real> gamma_guess(Vec<Real> z, Vec<Real> a) {
  Vec<Real> ninth = 1 / (9 * a), root = max(0, 1 - ninth + z * sqrt(ninth));
  return root * root * root;
}

// Take a step of Halley's towards -log Γ(a, x) = depth, by so many terms of Legendre's fraction.
template <int Terms, class Real>
INLINE Vec<Real> upper_step(Vec<Real>& x, Vec<Real> depth, Vec<Real> a) {
  x = max(0.9 * kSplit, x);
  Vec<Real> inverse = 1 / (x + 12), top = (x + (2 * Terms + 1) - a) * inverse, bottom = 1;
#pragma GCC unroll 16
  for (int k = Terms; k > 0; k--) {  // scaled, so that the products stay in range
    Vec<Real> next =
        (x + (2 * k - 1 - a)) * inverse * top - k * (k - a) * (inverse * inverse) * bottom;
    bottom = top;
    top = next;
  }
  Vec<Real> ratio = top / (bottom * inverse), miss = x - a * log(x) + log(ratio) - depth;
  Vec<Real> step = miss / (ratio - 0.5 * miss * (a - 1 - x + ratio));
  x = x - x * step;
  return step;
}

template <class Real>
INLINE Vec<Real> above_split(Vec<Real> depth, Vec<Real> z, Vec<Real> a) {
  Vec<Real> x = where(a < 1, depth + (a - 1) * log(max(1, depth)), a * gamma_guess(z, a));
  upper_step<4>(x, depth, a);
  Vec<Real> step = upper_step<14>(x, depth, a);
  return where(abs(step) < 0.01, log(x), kNaN);
}

// log(x / a) for the quantile x of Gamma(a, 1), where that comes quickly to 1e-5; elsewhere NaN.
template <class Real>
NOT_INLINE Vec<Real> quick_gamma_log_ratio(Vec<Real> z, Vec<Real> tail, Vec<Real> a) {
  Mask<Real> large = (a >= 4) & (z * z <= 1.8 * 1.8 * a), small = ~large & (a <= 9);
  Vec<Real> value = kNaN;
  if (any(large)) value = where(large, large_gamma_log_ratio(z, a), value);
  if (!any(small)) return value;
  Vec<Real> log_factorial =  // log Γ(1 + a) / a
      horner(log1p(a), 2.53819828e-7, -1.422399255e-6, -1.017753793e-5, 1.23212327e-4,
             -3.487894707e-4, -9.510505993e-4, 0.006963371928, 0.01054961706, 0.8224669124,
             -0.5772156635);
  Vec<Real> log_a = log(a), own = log(tail), other = log1p(-tail);
  Vec<Real> y = where(z < 0, own, other) / a + log_factorial;
  Vec<Real> y_split = kLogSplit - (kSplit - 0.302 / (a + 1)) / (a + 1);
  Mask<Real> below = small & (y < y_split), above = small & ~below;
  if (any(below)) value = where(below, below_split(y, y_split, a) - log_a, value);
  if (!any(above)) return value;
  Vec<Real> depth = log_a - a * log_factorial - where(z < 0, other, own);
  return where(above, above_split(depth, z, a) - log_a, value);
}

// Find the point at a level by Newton's method on the log of the smaller tail. That is concave, so
// it converges from anywhere. `reach` limits the first step.
template <class TailsAt>
Doubles newton(Mask<double> going, TailsAt tails_at, Doubles z, Doubles tail, Doubles start,
               Doubles reach) {
  constexpr int kMostSteps = 100;
  Doubles target = log(tail), t = start;
  going = going & is_finite(target + start);
  for (int k = 0; k < kMostSteps && any(going); k++) {
    Tails tails = tails_at(going, t);
    Doubles log_tail = where(z < 0, tails.log_lower, tails.log_upper), miss = target - log_tail;
    Doubles move = where(z < 0, miss, -miss) * exp(log_tail - tails.log_front);
    Doubles limit = reach + abs(t - start);
    t = where(going, t + max(-limit, min(limit, move)), t);
    going = going & (abs(miss) > 1e-6) & (abs(move) > 4 * kEpsilon<double> * abs(t));
  }
  Doubles end = where(z < 0, -Doubles(kInfinity), kInfinity);
  return where(target == -kInfinity, end, t + 0 * (target + reach));
}

inline Doubles gamma_by_newton(Mask<double> wanted, Doubles z, Doubles tail, Doubles a,
                               Doubles start) {
  if (Mask<double> unknown = wanted & ~is_finite(start); any(unknown)) {
    Doubles log_below = where(z < 0, log(tail), log1p(-tail));
    Doubles near_zero = (log_below + stirling_gap(a) + log(a)) / a - 1;
    start = where(unknown, max(log(gamma_guess(z, a)), near_zero), start);
  }
  auto tails_at = [a](Mask<double> going, Doubles t) {
    Exponential<double> ratio = exponential(t);
    return gamma_tails(going, a, a * ratio.value(), a * ratio.less_one(), t);
  };
  return newton(wanted, tails_at, z, tail, start, 2 / sqrt(a));
}

// log(x / a) for the quantile x of Gamma(a, 1).
template <class Real>
NOT_INLINE Vec<Real> gamma_log_ratio(Vec<Real> z, Vec<Real> tail, Vec<Real> a) {
  Mask<Real> valid = (a > 0) & (z == z);
  Vec<Real> value = where(valid, quick_gamma_log_ratio(z, tail, a), kNaN);
  Mask<Real> unsure = kIsDouble<Real> ? valid : valid & ~is_finite(value);
  return any(unsure) ? solve_where(unsure, value, gamma_by_newton, z, tail, a, value) : value;
}

inline Doubles beta_by_newton(Mask<double> wanted, Doubles z, Doubles tail, Doubles a, Doubles b,
                              Doubles start) {
  Doubles sd = sqrt(1 / a + 1 / b);
  Doubles skew = max(-3 * sd, min(3 * sd, (z * z + 2) / 6 * (1 / b - 1 / a)));
  start = where(is_finite(start), start, log(a / b) + z * sd + skew);
  auto tails_at = [a, b](Mask<double> going, Doubles t) {
    Doubles odds = exp(-abs(t)), larger = 1 / (1 + odds), log_larger = -log1p(odds);
    return beta_tails(going, a, b, where(t < 0, odds, 1) * larger, where(t < 0, 1, odds) * larger,
                      log_larger + min(0, t), log_larger - max(0, t));
  };
  return newton(wanted, tails_at, z, tail, start, 2 * sd);
}

// The logit of the quantile of Beta(a, b).
template <class Real>
INLINE Vec<Real> beta_logit(Vec<Real> z, Vec<Real> tail, Vec<Real> a, Vec<Real> b) {
  Mask<Real> valid = (a > 0) & (b > 0) & (z == z);
  Vec<Real> low = min(a, b), span = max(a, b) + (low - 1) / 2;
  Vec<Real> log_ratio = quick_gamma_log_ratio(where(a <= b, z, -z), tail, low);
  Stretch<Real> stretch = beta_stretch(low * exp(log_ratio), low, span);
  Vec<Real> log_w = log_ratio + log(low * (1 + stretch.value) / span), w = exp(log_w);
  Vec<Real> value = where(w < 1e-8, log_w, log(expm1(w)));
  value = where(valid & (span > 1) & (stretch.error < 1), where(a <= b, value, -value), kNaN);
  Mask<Real> good = is_finite(value) & (stretch.error < (kIsDouble<Real> ? 0 : 2e-5));
  return solve_where(valid & ~good, value, beta_by_newton, z, tail, a, b, value);
}

}  // namespace
