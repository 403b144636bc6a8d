// The standard normal's quantile (Wichura 1988, Algorithm AS 241) and its tail.
#pragma once

#include "elementary.h"

namespace {

template <class Real>
struct Ratio {
  Vec<Real> top, bottom;
};

INLINE Ratio<float> normal_side(Vec<float> r) {
  return {horner(r, 0.17023821103, 1.3067284816, 2.7568153900, 1.4234372777),
          horner(r, 0.12021132975, 0.73700164250, 1)};
}

INLINE Ratio<float> normal_far_side(Vec<float> r) {
  return {horner(r, 0.017337203997, 0.42868294337, 3.0812263860, 6.6579051150),
          horner(r, 0.012258202635, 0.24197894225, 1)};
}

INLINE Ratio<double> normal_centre(Doubles r) {
  return {horner(r, 2509.0809287301227, 33430.57558358813, 67265.7709270087, 45921.95393154987,
                 13731.69376550946, 1971.5909503065513, 133.14166789178438, 3.3871328727963665),
          horner(r, 5226.495278852854, 28729.085735721943, 39307.89580009271, 21213.794301586597,
                 5394.196021424751, 687.1870074920579, 42.31333070160091, 1)};
}

INLINE Ratio<double> normal_side(Doubles r) {
  return {
      horner(r, 7.745450142783414e-4, 0.022723844989269184, 0.2417807251774506, 1.2704582524523684,
             3.6478483247632045, 5.769497221460691, 4.630337846156546, 1.4234371107496835),
      horner(r, 1.0507500716444169e-9, 5.475938084995345e-4, 0.015198666563616457,
             0.14810397642748008, 0.6897673349851, 1.6763848301838038, 2.053191626637759, 1)};
}

INLINE Ratio<double> normal_far_side(Doubles r) {
  return {
      horner(r, 2.0103343992922881e-7, 2.7115555687434876e-5, 0.0012426609473880784,
             0.026532189526576124, 0.29656057182850487, 1.7848265399172913, 5.463784911164114,
             6.657904643501103),
      horner(r, 2.0442631033899397e-15, 1.421511758316446e-7, 1.8463183175100548e-5,
             7.868691311456133e-4, 0.014875361290850615, 0.1369298809227358, 0.599832206555888, 1)};
}

// The quantile where the smaller tail is below 0.075.
template <class Real>
NOT_INLINE Vec<Real> outer_normal_quantile(Vec<Real> u) {
  Vec<Real> r = sqrt(-log(min(1 - u, u)));
  Ratio<Real> side = normal_side(r - 1.6), beyond = normal_far_side(r - 5);
  Vec<Real> size = where(r > 5, beyond.top, side.top) / where(r > 5, beyond.bottom, side.bottom);
  size = where(r == kInfinity, r, size);
  return where(u < 0.5, -size, size);
}

INLINE Doubles normal_quantile(Doubles u) {
  Doubles q = u - 0.5;
  Ratio<double> centre = normal_centre(0.180625 - q * q);
  return where(abs(q) <= 0.425, q * centre.top / centre.bottom, outer_normal_quantile(u));
}

// In floats one Chebyshev interpolant serves all but 0.3% of the levels (after Giles 2010).
INLINE Floats normal_quantile(Floats u) {
  Floats s = -2.5 - log(4 * u * (1 - u));
  Floats z = (u - 0.5) * horner(s, -2.52633014e-8, 6.60040834e-8, 1.3240754e-6, -9.7976299e-6,
                                -1.40641267e-5, 6.17585327e-4, -0.00354324531, -0.0118154513,
                                0.697604055, 4.24662696);
  return any(s > 2.5) ? where(s > 2.5, outer_normal_quantile(u), z) : z;
}

// P(Z > |z|), but never zero. Over t exp(-z² / 2), with t = 3 / (3 + |z|), it is nearly a
// polynomial in t; these are its Chebyshev interpolants.
template <class Real>
INLINE Vec<Real> normal_tail(Vec<Real> z) {
  Vec<Real> t = 3 / (3 + abs(z)), s = 2 * t - 1, series;
  if constexpr (kIsDouble<Real>) {
    series = horner(
        s, -2.399683550261362e-9, 1.4292485226780243e-8, -1.6748628188122243e-8,
        -6.170823975491321e-8, 1.902336194008675e-7, -2.506396044419784e-8, -7.393282037445561e-7,
        1.2294299712195647e-6, 1.1629752029288612e-6, -6.9022843891408e-6, 4.419429925775127e-6,
        2.627225357157469e-5, -5.146586291546395e-5, -8.552530540050406e-5, 3.4860969674755066e-4,
        3.425307677295242e-4, -0.002324207092808753, -0.003487622341638432, 0.015754341714791543,
        0.07667257332487423, 0.16977732730582476, 0.24302789671112432);
  } else {
    series = horner(s, -1.26161525e-5, -7.42632447e-5, 3.12085951e-4, 3.45222425e-4, -0.00231173401,
                    -0.00348942738, 0.0157526729, 0.0766727698, 0.169777391, 0.243027894);
  }
  return series * t * exp(-0.5 * z * z) + kTiny<Real>;
}

}  // namespace
