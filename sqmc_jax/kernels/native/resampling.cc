// Ordering and resampling, by each scheme. ordering.py and resampling.py have the contracts.
#include "inversion.h"
#include "ordering.h"

namespace {

// What all schemes take first and give: the weights, their sum and a seed; the ancestors.
template <class Real>
struct Resampling {
  using Mass = Word<Real>;

  explicit Resampling(Call& call)
      : n(call.n_particles(call.operand(0), 0)),
        weights(call.rows<Real>(call.operand(0), n)),
        sums(call.rows<Real>(call.operand(1))),
        seeds(call.rows<uint32_t>(call.operand(2), 2)),
        ancestors(call.rows<int32_t>(call.result(0), n)),
        masses(call, n),
        ends(call.scratch<Mass>(n)),
        marks(call.scratch<Mass>(n)) {}

  uint32_t seed(int64_t run, uint32_t k) const { return hashed_bits(seeds + 2 * run, ~k); }
  void round(int64_t run) { masses.round(weights + run * n, sums[run], seed(run, 2)); }

  // Take one ancestor from each stratum, where `ordered` are the masses of owner(0), owner(1), ...
  template <class Owner>
  void stratify(int64_t run, bool shared, const Mass* ordered, Owner owner) {
    const Strata<Mass> strata{seed(run, 0), seed(run, 1), masses.shift, shared};
    const auto stretch = masses.stretcher();
    Running<Mass, Add> running_sum;
    Mass* const stops = ends;
    for (int64_t i = 0, size = n; i < size; i += kLanes<Mass>) {
      store(stops + i, strata.count_below(stretch(running_sum(load(ordered + i)))));
    }
    fill_places(stops, owner, n, marks, ancestors + run * n);
  }

  // Draw the ancestors from `first` on independently, given the cumulative masses in `ends`.
  void draw(int64_t run, const Mass* bits, int64_t first) {
    for (int64_t i = first; i < n; i++) {
      const Mass point = (__uint128_t(bits[run * n + i]) * ends[n - 1]) >> (8 * sizeof(Mass));
      ancestors[run * n + i] = first_above(ends, n, point);
    }
  }

  const int64_t n;
  const Real *const weights, *const sums;
  const uint32_t* const seeds;
  int32_t* const ancestors;
  Masses<Real> masses;
  Mass *const ends, *const marks;
};

// Its setting is whether it is systematic.
template <class Real>
void stratified(Call& call) {
  const bool shared = call.setting(0, 0, 1);
  Resampling<Real> own(call);
  for (int64_t run = 0; run < call.n_runs() && call.ok(); run++) {
    own.round(run);
    own.stratify(run, shared, own.masses.values, [](int64_t k) { return k; });
  }
}

template <class Real>
void hilbert_stratified(Call& call) {
  Resampling<Real> own(call);
  const int64_t dim = call.length(call.operand(3), 0), n = own.n;
  const Real* x = call.rows<Real>(call.operand(3), dim, n);
  const bool* keep = call.rows<bool>(call.operand(4));
  Ordering<Real> ordering(call, dim, n);
  for (int64_t run = 0; run < call.n_runs() && call.ok(); run++, x += dim * n) {
    keep[run] ? own.masses.make_equal() : own.round(run);
    const Word<Real>* masses = own.masses.values;
    const Word<Real>* order = ordering.for_resampling(x, masses, own.masses.heaviest);
    Word<Real>* const ordered = own.ends;
#pragma GCC unroll 4
    for (int64_t i = 0; i < n; i++) ordered[i] = masses[order[i]];
    own.stratify(run, false, ordered, [order](int64_t k) { return order[k]; });
  }
}

template <class Real>
void multinomial(Call& call) {
  Resampling<Real> own(call);
  const Word<Real>* bits = call.rows<Word<Real>>(call.operand(3), own.n);
  for (int64_t run = 0; run < call.n_runs() && call.ok(); run++) {
    own.round(run);
    Running<Word<Real>, Add> running_sum;
    for (int64_t i = 0; i < own.n; i += kLanes<Real>) {
      store(own.ends + i, running_sum(load(own.masses.values + i)));
    }
    own.draw(run, bits, 0);
  }
}

template <class Real>
void residual(Call& call) {
  using Mass = Word<Real>;
  Resampling<Real> own(call);
  const Mass* bits = call.rows<Mass>(call.operand(3), own.n);
  const int shift = own.masses.shift;
  for (int64_t run = 0; run < call.n_runs() && call.ok(); run++) {
    own.round(run);
    const auto stretch = own.masses.stretcher();
    Mass* const kept = own.masses.values;  // the masses give way to the running number of copies
    Running<Mass, Add> mass_so_far, copies_so_far, rest_so_far;
    for (int64_t i = 0; i < own.n; i += kLanes<Mass>) {
      const Vec<Mass> mass = load(kept + i), end = mass_so_far(mass);
      const Vec<Mass> length = stretch(end) - stretch(end - mass);
      store(kept + i, min(copies_so_far(length >> shift), own.n));
      store(own.ends + i, rest_so_far(length & ((Mass(1) << shift) - 1)));
    }
    fill_places(kept, [](int64_t k) { return k; }, own.n, own.marks, own.ancestors + run * own.n);
    own.draw(run, bits, kept[own.n - 1]);
  }
}

template <class Real>
void hilbert_order(Call& call) {
  const int64_t dim = call.length(call.operand(0), 0), n = call.n_particles(call.operand(0), 1);
  const Real* x = call.rows<Real>(call.operand(0), dim, n);
  int32_t* found = call.rows<int32_t>(call.result(0), n);
  Ordering<Real> ordering(call, dim, n);
  for (int64_t run = 0; run < call.n_runs() && call.ok(); run++, x += dim * n, found += n) {
    const Word<Real>* order = ordering.exact(x);
    for (int64_t i = 0; i < n; i++) found[i] = order[i];
  }
}

}  // namespace

KERNEL(stratified)
KERNEL(hilbert_stratified)
KERNEL(multinomial)
KERNEL(residual)
KERNEL(hilbert_order)
