// The quantiles of counts at a normal score z, or -1 where the parameters are impossible.
//
// Each lane takes the first way that is sure of it: an expansion (after Giles 2016, Algorithm 955),
// a sum of the first probabilities, or a search, which is left with very few draws. A way is sure
// if it is further from a step than its error, or if that is within what the manual promises.
#pragma once

#include "count_laws.h"
#include "gamma.h"
#include "normal.h"

namespace {

template <class Real>
constexpr Real kTailTolerance = kIsDouble<Real> ? 3e-10 : 3e-4;
constexpr int kMostTermsSummed = 128, kTurns = 4;

// 1, 1/2, 1/3, ...
template <class Real>
struct Inverses {
  constexpr Inverses() {
    for (int k = 0; k < kMostTermsSummed; k++) of[k] = Real(1) / (k + 1);
  }
  Real of[kMostTermsSummed] = {};
};
template <class Real>
constexpr Inverses<Real> kInverses;

template <class Real>
class Counts {
 public:
  using V = Vec<Real>;

  INLINE Counts(V z, Mask<Real> valid, V mean) : z_(z) {
    valid = valid & (z == z);
    open_ = valid & (mean > 0) & is_finite(z);
    found_ = where(valid, where((mean > 0) & (z > 0), V(kLargestCount), 0), -1);
  }

  INLINE bool is_open() const { return any(open_); }

  // Laws that are nearly normal.
  INLINE void expand(Mask<Real> suited, const CountLaw<Real>& law) {
    suited = suited & open_ & (law.variance >= 8) & (law.mean >= 12);
    if (!any(suited)) return;
    Approximation<Real> offset = count_offset(z_, law.variance, law.skew);
    V whole = floor(law.mean);  // apart, to keep the digits of a large mean
    V steepness = (z_ * z_ + 2) * (1 / sqrt(law.variance) + 1 / abs(law.mean + offset.value + 1));
    round_down(suited, whole, offset.value + (law.mean - whole + 0.5), offset.error, steepness);
  }

  // Negative binomials that are nearly gammas, as P(X ≤ k) = P(Beta(r, k + 1) ≤ q).
  INLINE void expand_as_gamma(Mask<Real> suited, V r, V minus_log_p) {
    if (!any(suited & open_)) return;
    V g = r * exp(quick_gamma_log_ratio(z_, normal_tail(z_), r));
    V first = g / minus_log_p, span = first, error;
    for (int k = 0; k < 2; k++) {
      Stretch<Real> stretch = beta_stretch(g, r, span);
      V step = (first * (1 + stretch.value) - span) / (1 - first * stretch.slope / span);
      span = span + step;
      error = stretch.error + (step / span) * (step / span) + (kIsDouble<Real> ? 1e-5 : 0);
    }
    suited = suited & open_ & (span > 8) & (error < 1e-3);
    round_down(suited, 0, span - (r - 1) / 2, error * span, (abs(g - r) + sqrt(r) + 1) / span);
  }

  // Count the partial sums of the probabilities that are below the level.
  INLINE void add_up(const CountLaw<Real>& law, V log_first) {
    V tail = normal_tail(z_), level = where(z_ < 0, tail, 1 - tail);
    Mask<Real> suited = open_ & (log_first > -60) & (law.mean < kMostTermsSummed);
    V term = exp(log_first), fall = law.start - law.growth;
    // With the most that rounding can do added to what is left, only a small surplus is in doubt.
    V error = kEpsilon<Real> * (4 + 6 * (law.mean - log_first)) * level;
    V left = where(suited, level + error - term, -1);
    Vec<Word<Real>> surplus = ~Word<Real>(0);  // as bits, among which negative numbers are largest
    Vec<Signed<Real>> count = 0;
    for (const Real* inverse = kInverses<Real>.of;
         inverse < kInverses<Real>.of + kMostTermsSummed && any(left > 0);) {
#pragma GCC unroll 4
      for (int turn = 0; turn < kTurns; turn++) {
        count = count - as_minus_one(left > 0);
        surplus = min(surplus, reinterpret<Word<Real>>(left));
        term = term * multiply_add(fall, V(*inverse++), law.growth);
        left = left - term;
      }
    }
    Mask<Real> clear = (count == 0) | (reinterpret<Real>(surplus) > 2 * error);
    settle(suited & (left <= 0) & (clear | (2 * error < kTailTolerance<Real> * tail)),
           convert<Real>(count));
  }

  template <class Search, class... Parameters>
  INLINE V finish(Search search, Parameters... parameters) const {
    return is_open() ? solve_where(open_, found_, search, z_, parameters...) : found_;
  }

 private:
  INLINE void settle(Mask<Real> sure, V count) {
    found_ = where(sure, count, found_);
    open_ = open_ & ~sure;
  }

  // Take floor(whole + rest) where it is sure. `steepness` is the slope of the log of the tail.
  INLINE void round_down(Mask<Real> suited, V whole, V rest, V error, V steepness) {
    V below = floor(rest), count = whole + below;
    Mask<Real> clear = abs(rest - below - 0.5) < 0.5 - error;
    settle(suited & (count >= 0) & (clear | (error * steepness < kTailTolerance<Real>)), count);
  }

  V z_, found_;
  Mask<Real> open_;
};

template <class Real>
NOT_INLINE Vec<Real> poisson_quantile(const Vec<Real>& z, const Vec<Real>& rate) {
  Mask<Real> valid = (rate >= 0) & (rate < kInfinity);
  Counts<Real> counts(z, valid, rate);
  counts.expand(valid, poisson_law(rate));
  if (counts.is_open()) counts.add_up(poisson_law(rate), -rate);
  return counts.finish(search_poisson, rate);
}

template <class Real>
INLINE Vec<Real> binomial_quantile(Vec<Real> z, Vec<Real> n, const Chance<Real>& chance) {
  Mask<Real> valid = (n >= 0) & (n < kInfinity) & (chance.p >= 0) & (chance.p < 1);
  CountLaw<Real> law = binomial_law(n, chance);
  Counts<Real> counts(z, valid, law.mean);
  counts.expand(valid, law);
  if (counts.is_open()) counts.add_up(law, n * chance.log_q);
  return min(abs(n), counts.finish(search_binomial, n, chance.p));
}

template <class Real>
INLINE Vec<Real> negative_binomial_quantile(Vec<Real> z, Vec<Real> r, Vec<Real> odds) {
  CountLaw<Real> law = negative_binomial_law(r, odds);
  Counts<Real> counts(z, (r >= 0) & (odds >= 0) & (law.mean < kInfinity), law.mean);
  Mask<Real> wide = (law.growth > 0.6) & (law.mean + law.skew > 24);
  counts.expand(~wide, law);
  counts.expand_as_gamma(wide, r, log1p(1 / odds));
  if (counts.is_open()) counts.add_up(law, -r * log1p(odds));
  return counts.finish(search_negative_binomial, r, odds);
}

}  // namespace
