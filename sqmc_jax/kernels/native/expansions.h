// Asymptotic quantiles of counts, gammas and betas. expansions.py has the method and the sources.
#pragma once

#include "elementary.h"

namespace {

template <class Real>
struct Approximation {
  Vec<Real> value, error;
};

// How far above its mean a count's quantile is before rounding. `skew` is the third cumulant over
// the variance.
template <class Real>
INLINE Approximation<Real> count_offset(Vec<Real> z, Vec<Real> variance, Vec<Real> skew) {
  Vec<Real> zz = z * z, ss = skew * skew, sd = sqrt(variance), inverse = 1 / sd;
  Vec<Real> term0 = (1 / 6.) * skew * horner(zz, 1, -1);
  Vec<Real> term1 = (1 / 144.) * z * horner(zz, horner(ss, 1, -3), horner(ss, -7, 3));
  Vec<Real> term2 =
      (1 / 6480.) * skew * horner(zz, horner(ss, -3, 27), horner(ss, -7, 63), horner(ss, 16, -144));
  Vec<Real> term3 = (1 / 622080.) * z *
                    horner(zz, horner(ss, 9, -486, -351), horner(ss, 256, -2124, -324),
                           horner(ss, -433, 6282, 4887));
  Vec<Real> term4 = (1 / 6531840.) * skew *
                    horner(zz, horner(ss, 12, 936, 2700), horner(ss, -243, 5238, 5805),
                           horner(ss, -923, -15546, -66555), horner(ss, 1472, -14208, 8640));
  Vec<Real> term5 = (1 / 9405849600.) * z *
                    horner(zz, horner(ss, -3753, -242271, -1827603, -353565),
                           horner(ss, -4353, -1573641, -5859783, -519615),
                           horner(ss, 289517, 5478939, 64863747, 14100885),
                           horner(ss, 289717, 9971109, 12811527, -5480865));
  Vec<Real> lean = max(1, 0.25 * abs(skew) + 0.75) * inverse;
  Vec<Real> reach = (where(z < 0, 1.25 * zz, zz) + 2.2) * lean * lean;
  Vec<Real> error = 4e-4 * variance * (reach * reach) * (reach * reach);
  return {sd * z + horner(inverse, term5, term4, term3, term2, term1, term0),
          where((reach < 2) & (ss < 2 * variance), error, kInfinity)};
}

// log(x / a) for the quantile x of Gamma(a, 1), to 1e-5 if a ≥ 4 and |z| ≤ 1.8 √a.
template <class Real>
INLINE Vec<Real> large_gamma_log_ratio(Vec<Real> z, Vec<Real> a) {
  Vec<Real> inverse = 1 / a, eta = z * sqrt(inverse);
  Vec<Real> term0 =
      horner(eta, 7.3298641e-10, 5.1598873e-10, -1.4721627e-08, 7.5424649e-08, -1.8540622e-07,
             -2.4282761e-07, 4.899079e-06, -2.5536449e-05, 5.8788948e-05, 0.00023148148,
             -0.0037037037, 0.027777778, -0.16666667, 1, 0);
  Vec<Real> term1 = horner(eta, 6.1299474e-09, 9.3577338e-08, -5.6363772e-07, 1.6262455e-06,
                           -6.1573432e-07, -1.9701782e-05, 0.00011246108, -0.00030519221,
                           -0.00011022928, 0.0059670782, -0.036419753, 0.13888889, -0.33333333);
  Vec<Real> term2 =
      horner(eta, 1.8432966e-06, -6.7284505e-06, 1.0942958e-05, 2.144372e-05, -0.00020844305,
             0.00070113985, -0.0010184845, -0.0020012738, 0.015406379, -0.035802469);
  Vec<Real> term3 = horner(eta, -4.2478625e-05, 4.7234009e-05, 0.00013098953, -0.00080433729,
                           0.0020588742, -0.0028481544, 0.0014501274);
  Vec<Real> term4 =
      horner(eta, -0.00019562488, 0.00024786435, 0.0001089579, -0.0011359181, 0.0019697201);
  Vec<Real> term5 = horner(eta, -0.00064672136, 0.00089925338, -0.00058372131);
  return horner(inverse, term5, term4, term3, term2, term1, term0);
}

// With the span T = b + (a - 1) / 2, the quantiles x of Beta(a, b) and g of Gamma(a, 1) have
// -log(1 - x) = g (1 + value) / T. `slope` is the derivative of `value` in log T.
template <class Real>
struct Stretch {
  Vec<Real> value, slope, error;
};

// A polynomial in a over a power of `size`, from a / size and 1 / size.
template <class V, class... Rest>
INLINE V scaled_horner(const V& y, const V& one, V sum, Rest... rest) {
  [[maybe_unused]] V power = 1;
  ((power = power * one, sum = sum * y + power * rest), ...);
  return sum;
}

template <class Real>
Stretch<Real> beta_stretch(Vec<Real> g, Vec<Real> a, Vec<Real> span) {
  // Powers of g and a would overflow, so each is taken over the largest of g, a and 1.
  Vec<Real> inverse = 1 / span, size = max(1, max(a, g)), one = 1 / size, x = g * one, y = a * one;
  Vec<Real> square = (size * inverse) * (size * inverse), scale = (a - 1) * one * square;
  auto in_a = [&](auto... row) { return scaled_horner<Vec<Real>>(y, one, row...); };
  Vec<Real> term0 = (1 / 24.) * horner(x, in_a(1), in_a(1, 1));
  Vec<Real> term1 =
      (1 / 5760.) * horner(x, in_a(-2), in_a(18, -26), in_a(33, 0, -57), in_a(23, 23, -47, -47));
  Vec<Real> term2 =
      (1 / 2903040.) * horner(x, in_a(16), in_a(-236, 332), in_a(604, -2628, 2504),
                              in_a(2144, -3112, -5072, 7960), in_a(2459, 0, -10750, 0, 14051),
                              in_a(1493, 1493, -7810, -7810, 12077, 12077));
  Vec<Real> term3 =
      (1 / 1393459200.) *
      horner(x, in_a(-144), in_a(3088, -4240), in_a(-17604, 60856, -51316),
             in_a(3900, -154140, 438564, -336708), in_a(113170, -425760, 36460, 1381920, -1347710),
             in_a(204534, -298150, -1136364, 1781324, 2154102, -3673126),
             in_a(189897, 0, -1523403, 0, 5036283, 0, -6605817),
             in_a(107959, 107959, -1038261, -1038261, 4057221, 4057221, -6029959, -6029959));
  Vec<Real> reach = (max(a + 1, g) + 2) * inverse, fifth = reach * reach * reach * reach * reach;
  return {scale * horner(square, term3, term2, term1, term0),
          -2 * scale * horner(square, 4 * term3, 3 * term2, 2 * term1, term0),
          2e-4 * abs(a - 1) * one * fifth * fifth};
}

}  // namespace
