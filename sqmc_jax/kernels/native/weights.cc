// Normalising log-weights, and weighted moments. weights.py has the contracts.
#include "call.h"
#include "elementary.h"

namespace {

// Add up term(i, count), the vector of the terms from i on, in an order that is the same for every
// width of vector. Blocks are added in double precision, so a long sum loses nothing.
template <class Real, class Term>
INLINE Real sum(int64_t n, Term term) {
  constexpr int kWidth = 64 / sizeof(Real), kParts = kWidth / kLanes<Real>, kBlock = 64 * kWidth;
  double total = 0;
  for (int64_t begin = 0; begin < n; begin += kBlock) {
    Vec<Real> parts[kParts] = {};
    int64_t i = begin;
    for (const int64_t end = least(n, begin + kBlock); i + kWidth <= end;) {
#pragma GCC unroll 4
      for (int k = 0; k < kParts; k++, i += kLanes<Real>) parts[k] = parts[k] + term(i, kWidth);
    }
    for (int k = 0; i < least(n, begin + kBlock); k++, i += kLanes<Real>) {
      parts[k] = parts[k] + where(first_lanes<Real>(n - i), term(i, n - i), 0);
    }
    Real lanes[kWidth];
    memcpy(lanes, parts, sizeof lanes);
    for (int half = kWidth / 2; half; half /= 2) {
      for (int k = 0; k < half; k++) lanes[k] += lanes[k + half];
    }
    total += lanes[0];
  }
  return total;
}

template <class Real>
void normalise(Call& call) {
  const int64_t n = call.n_particles(call.operand(0), 0);
  const Real* given = call.rows<Real>(call.operand(0), n);
  Real* log_weights = call.rows<Real>(call.result(0), n);
  Real* weights = call.rows<Real>(call.result(1), n);
  Real *totals = call.rows<Real>(call.result(2)), *tops = call.rows<Real>(call.result(3));
  int32_t* n_invalid = call.rows<int32_t>(call.result(4));
  if (!call.ok()) return;
  for (int64_t run = 0; run < call.n_runs(); run++, given += n, log_weights += n, weights += n) {
    Vec<Real> highest = -kInfinity;
    Vec<Signed<Real>> invalid = 0;
    for_each_vector<Real>(n, [&] VISITOR(int64_t i, int64_t count) {
      const Vec<Real> own = load(given + i, count);
      highest = max(where(own < kInfinity, own, -kInfinity), highest);
      invalid = invalid - as_minus_one(first_lanes<Real>(count) & ~(own < kInfinity));
    });
    Real top = -kInfinity;
    n_invalid[run] = 0;
    for (int k = 0; k < kLanes<Real>; k++) {
      top = highest[k] > top ? highest[k] : top;
      n_invalid[run] += invalid[k];
    }
    tops[run] = top + 0;  // never -0, which would depend on the order
    totals[run] = sum<Real>(n, [=] VISITOR(int64_t i, int64_t count) {
      Vec<Real> own = load(given + i, count);
      own = top == -kInfinity ? Vec<Real>(0) : where(own < kInfinity, own - (top + 0), -kInfinity);
      const Vec<Real> weight = exp(own);
      store(log_weights + i, own, count);
      store(weights + i, weight, count);
      return weight;
    });
  }
}

template <class Real>
void moments(Call& call) {
  const int64_t dim = call.length(call.operand(0), 0), n = call.n_particles(call.operand(0), 1);
  const Real* x = call.rows<Real>(call.operand(0), dim, n);
  const Real* weights = call.rows<Real>(call.operand(1), n);
  const Real* totals = call.rows<Real>(call.operand(2));
  Real* means = call.rows<Real>(call.result(0), dim);
  Real* variances = call.rows<Real>(call.result(1), dim);
  if (!call.ok()) return;
  for (int64_t run = 0; run < call.n_runs(); run++, weights += n) {
    for (int64_t row = run * dim; row < (run + 1) * dim; row++, x += n) {
      auto average = [&](auto of_value) {
        auto term = [=] VISITOR(int64_t i, int64_t count) {
          const Vec<Real> weight = load(weights + i, count);
          return where(weight > 0, of_value(load(x + i, count)) * weight, 0);
        };
        return sum<Real>(n, term) / totals[run];
      };
      const Real mean = means[row] = average([](Vec<Real> value) { return value; });
      variances[row] = average([mean](Vec<Real> value) { return (value - mean) * (value - mean); });
    }
  }
}

}  // namespace

KERNEL(normalise)
KERNEL(moments)
