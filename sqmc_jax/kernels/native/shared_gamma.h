// Gamma quantiles along a line. Mostly its entries share their shape, which is a parameter.
#pragma once

#include "gamma.h"
#include "lines.h"
#include "normal.h"

namespace {

constexpr int kNodes = 32;

// The Chebyshev polynomials at the zeros of the next one: T_k(x_j) is at[j][k].
struct Chebyshev {
  constexpr Chebyshev() {
    double cosines[4 * kNodes] = {1, 0.9987954562051724};  // of the multiples of π / (2 kNodes)
    for (int k = 2; k < 4 * kNodes; k++)
      cosines[k] = 2 * cosines[1] * cosines[k - 1] - cosines[k - 2];
    for (int j = 0; j < kNodes; j++) {
      for (int k = 0; k < kNodes; k++) at[j][k] = cosines[(2 * j + 1) * k % (4 * kNodes)];
      nodes[j] = at[j][1];
    }
  }
  float at[kNodes][kNodes] = {}, nodes[kNodes] = {};
};
constexpr Chebyshev kChebyshev;

// Gives what gamma_log_ratio does. A small shape takes many operations, so if it is shared by a
// long line of floats, the quantile is interpolated in the score.
template <class Real>
class GammaQuantiles {
 public:
  GammaQuantiles(bool is_shared, Real a, int64_t length) {
    if constexpr (!kIsDouble<Real>) {
      if (is_shared && length >= 4 * kNodes && a < 9) interpolate(a);
    }
  }

  // `tail` is a function, as few vectors need it.
  template <class Tail>
  INLINE Vec<Real> operator()(Vec<Real> z, Tail tail, Vec<Real> a) const {
    if (!is_interpolated_) return gamma_log_ratio(z, tail(), a);
    Vec<Real> twice = z * (2 / kReach), sum = 0, last = 0;
#pragma GCC unroll 4
    for (int k = kTerms - 1; k > 0; k--) {  // Clenshaw's recurrence
      const Vec<Real> next = multiply_add(twice, sum, coefficients_[k] - last);
      last = sum, sum = next;
    }
    sum = multiply_add(0.5 * twice, sum, 0.5f * coefficients_[0] - last);
    const Mask<Real> outside = ~((abs(z) < kReach) & (sum > kLeast));
    return any(outside) ? where(outside, gamma_log_ratio(z, tail(), a), sum) : sum;
  }

 private:
  static constexpr int kTerms = 21;
  static constexpr float kReach = 4, kTolerance = 2e-5;
  static constexpr float kLeast = -30;  // below this, the rounding of a score would show

  NOT_INLINE void interpolate(float a) {
    float values[kNodes], omitted = 0;
    for (int j = 0; j < kNodes; j += kLanes<float>) {
      const Floats z = kReach * load(kChebyshev.nodes + j);
      store(values + j, gamma_log_ratio(z, normal_tail(z), Floats(a)));
    }
    for (int k = 0; k < kNodes; k += kLanes<float>) {
      Floats sum = 0;
      for (int j = 0; j < kNodes; j++) sum = sum + values[j] * load(kChebyshev.at[j] + k);
      store(coefficients_ + k, sum * (2. / kNodes));
    }
    for (int k = kTerms; k < kNodes; k++) omitted += __builtin_fabsf(coefficients_[k]);
    is_interpolated_ = omitted < kTolerance;
  }

  float coefficients_[kNodes] = {};
  bool is_interpolated_ = false;
};

}  // namespace
