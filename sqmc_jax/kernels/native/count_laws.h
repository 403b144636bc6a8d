// The Poisson, binomial and negative binomial laws, and an exact search for their quantiles.
#pragma once

#include "normal.h"
#include "tails.h"

namespace {

constexpr double kLargestCount = 0x1p62;

// What the quick ways know of a law. P(k + 1) / P(k) is (start + growth k) / (k + 1), and `skew`
// is the third cumulant over the variance.
template <class Real>
struct CountLaw {
  Vec<Real> mean, variance, skew, start, growth;
};

template <class Real>
INLINE CountLaw<Real> poisson_law(Vec<Real> rate) {
  return {rate, rate, 1, rate, 0};
}

// A chance of at most a half, with what a binomial needs of it. Many draws may share it.
template <class Real>
struct Chance {
  Chance() = default;
  INLINE Chance(Vec<Real> p) : p(p), odds(p / (1 - p)), log_q(log1p(-p)) {}
  Vec<Real> p, odds, log_q;
};

template <class Real>
INLINE CountLaw<Real> binomial_law(Vec<Real> n, const Chance<Real>& chance) {
  Vec<Real> mean = n * chance.p;
  return {mean, mean * (1 - chance.p), 1 - 2 * chance.p, n * chance.odds, -chance.odds};
}

// The law of the successes before r failures.
template <class Real>
INLINE CountLaw<Real> negative_binomial_law(Vec<Real> r, Vec<Real> odds) {
  Vec<Real> p = odds / (1 + odds);
  return {r * odds, r * odds * (1 + odds), 1 + 2 * odds, r * p, p};
}

// At a count k: log P(X ≤ k), log P(X > k) and log P(X = k).
struct AtCount {
  Doubles log_lower, log_upper, log_mass;
};

// Find the least count, up to `high`, whose CDF reaches a level. Its value at a good guess, with
// the probabilities on either side, usually settles it. If not, Newton steps in a bracket do.
template <class At>
Doubles search(Mask<double> going, Doubles z, CountLaw<double> law, At at, Doubles high) {
  constexpr int kMostSteps = 200;
  Doubles low = -1, target = log(normal_tail(z)), sign = where(z < 0, Doubles(1), -1);
  Doubles k = floor(law.mean + sqrt(law.variance) * z + law.skew * (z * z - 1) / 6);
  for (int step = 0; step < kMostSteps; step++) {
    going = going & (high - low > max(1, kEpsilon<double> * high));
    if (!any(going)) break;
    k = min(max(k, low + 1), high - 1);
    AtCount here = at(going, k);
    Doubles log_tail = where(z < 0, here.log_lower, here.log_upper), miss = target - log_tail;
    // These three are in units of the tail.
    Doubles surplus = -sign * expm1(miss), mass = exp(here.log_mass - log_tail);
    Doubles next_mass = mass * (law.start + law.growth * k) / (k + 1);
    // A tail that is nearly all in one atom leaves too few digits for the subtraction.
    Mask<double> reached = surplus >= 0, close = abs(miss) < 1;
    Doubles below = where(reached, where(close & (surplus < mass), k - 1, low), k);
    Doubles above = where(reached, k, where(close & (-surplus <= next_mass), k + 1, high));
    low = where(going, below, low);
    high = where(going, above, high);
    Doubles by_slope = k + floor(sign * miss / where(reached, mass, next_mass) + 0.5);
    Doubles halfway = floor(min(0.5 * (low + high), 8 * (low + 2)));
    k = step < 6 || step % 2 ? where((by_slope >= low) & (by_slope <= high), by_slope, halfway)
                             : halfway;
  }
  return high;
}

inline Doubles search_poisson(Mask<double> wanted, Doubles z, Doubles rate) {
  auto at = [rate](Mask<double> going, Doubles k) {
    Tails tails = gamma_tails(going, k + 1, rate, rate - (k + 1), log(rate / (k + 1)));
    return AtCount{tails.log_upper, tails.log_lower, tails.log_front - log(rate)};
  };
  return search(wanted, z, poisson_law(rate), at, kLargestCount);
}

inline Doubles search_binomial(Mask<double> wanted, Doubles z, Doubles n, Doubles p) {
  const Chance<double> chance(p);
  auto at = [n, p, log_p = log(p), log_q = chance.log_q](Mask<double> going, Doubles k) {
    Tails tails = beta_tails(going, n - k, k + 1, 1 - p, p, log_q, log_p);
    return AtCount{tails.log_lower, tails.log_upper, tails.log_front - log_p - log(n - k)};
  };
  return search(wanted, z, binomial_law(n, chance), at, n);
}

inline Doubles search_negative_binomial(Mask<double> wanted, Doubles z, Doubles r, Doubles odds) {
  Doubles q = 1 / (1 + odds), p = odds * q, log_p = log(p, -q), log_q = log(q, -p);
  auto at = [&](Mask<double> going, Doubles k) {
    Tails tails = beta_tails(going, r, k + 1, q, p, log_q, log_p);
    return AtCount{tails.log_lower, tails.log_upper, tails.log_front - log_p - log(r + k)};
  };
  return search(wanted, z, negative_binomial_law(r, odds), at, kLargestCount);
}

}  // namespace
