// Both tails of the gamma and beta laws, in double precision. tails.py has the method.
#pragma once

#include "elementary.h"

namespace {

// The logarithms of both tails at a point, and of the density of its log or logit.
struct Tails {
  Doubles log_lower, log_upper, log_front;
};

// log Γ(a) - (a log a - a). Stirling's series needs a large argument, so a small one is raised.
inline Doubles stirling_gap(Doubles a) {
  constexpr int kLarge = 15;
  Mask<double> small = a < kLarge;
  Doubles b = where(small, a + kLarge, a), inverse = 1 / b, log_b = log(b);
  Doubles series = horner(inverse * inverse, 1 / 1188., -1 / 1680., 1 / 1260., -1 / 360., 1 / 12.);
  Doubles gap = series * inverse + 0.9189385332046728 - 0.5 * log_b;
  if (!any(small)) return gap;
  Doubles rising = a;
  for (int k = 1; k < kLarge; k++) rising = rising * (a + k);
  return where(small, gap + (b * log_b - a * log(a) - kLarge) - log(rising), gap);
}

// log(z^a e^-z / Γ(a)), from z - a and log(z / a).
inline Doubles gamma_front(Doubles a, Doubles excess, Doubles log_ratio) {
  Doubles v = excess / (2 * a + excess);
  Doubles series = horner(v * v, 1 / 27., 1 / 25., 1 / 23., 1 / 21., 1 / 19., 1 / 17., 1 / 15.,
                          1 / 13., 1 / 11., 1 / 9., 1 / 7., 1 / 5., 1 / 3.);
  Doubles near_mean = excess * v - 2 * a * v * v * v * series;
  return -where(abs(excess) < 0.4 * a, near_mean, excess - a * log_ratio) - stirling_gap(a);
}

// x^a y^b / B(a, b) / I_x(a, b), from r = 1 / a, x, bx and gap = ay - bx, by Steed's method.
inline Doubles fraction(Mask<double> going, Doubles r, Doubles x, Doubles bx, Doubles gap) {
  constexpr int kMostTerms = 20000;
  Doubles value = (gap + 1) / (1 + r), change = 1, ratio = 0, inverse = 1 / (1 + r);
  for (int m = 1; m < kMostTerms && any(going); m++) {
    Doubles rising = 1 + (m - 1) * r, falling = bx - m * x, next = 1 / (1 + (2 * m + 1) * r);
    Doubles numerator = m * rising * (rising * x + bx * r) * inverse * inverse * falling;
    Doubles denominator =
        m * (1 + falling * r * inverse) + (1 + m * r) * (gap + 1 + m * (2 - x)) * next;
    change = change * numerator * (m == 1 ? Doubles(1) : -ratio);
    ratio = 1 / (denominator + numerator * ratio);
    change = change * ratio;
    value = where(going, value + change, value);
    going = going & (abs(change) > kEpsilon<double> * value);
    inverse = next;
  }
  return value;
}

inline Tails both_tails(Doubles log_front, Doubles ratio, Mask<double> is_lower) {
  Doubles direct = min(-kTiny<double>, log_front - log(ratio));
  Exponential<double> tail = exponential(direct);
  Doubles other = log(-tail.less_one(), -tail.value());
  return {where(is_lower, direct, other), where(is_lower, other, direct), log_front};
}

// The tails of Gamma(a, 1) at z, given also z - a and log(z / a).
inline Tails gamma_tails(Mask<double> wanted, Doubles a, Doubles z, Doubles excess,
                         Doubles log_ratio) {
  Mask<double> low = excess < 0.9;
  Doubles ratio = fraction(wanted, where(low, 1 / a, 0), where(low, Doubles(0), 1),
                           where(low, z, a), where(low, -excess, excess));
  return both_tails(gamma_front(a, excess, log_ratio), ratio, low);
}

// The tails of Beta(a, b) at x, where y = 1 - x.
inline Tails beta_tails(Mask<double> wanted, Doubles a, Doubles b, Doubles x, Doubles y,
                        Doubles log_x, Doubles log_y) {
  Doubles gap = a * y - b * x;
  Mask<double> low = gap > 0.9 * (x - y);
  Doubles ratio = fraction(wanted, 1 / where(low, a, b), where(low, x, y), where(low, b * x, a * y),
                           where(low, gap, -gap));
  Doubles log_front = gamma_front(a, -gap, log_x + log1p(b / a)) +
                      gamma_front(b, gap, log_y + log1p(a / b)) + stirling_gap(a + b);
  return both_tails(log_front, ratio, low);
}

}  // namespace
