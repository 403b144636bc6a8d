// The kernels that invert a law's CDF, entry by entry, and the flows, which share their code.
#define LONG_FORMULAS

#include "counts.h"
#include "flows.h"
#include "shared_gamma.h"

namespace {

// Call visit(found, given...) for each line of the result and the operands.
template <class Real, int... Operands, class Visit>
INLINE void each_line(Call& call, Visit visit) {
  const Array* operands[] = {&call.operand(Operands)...};
  const Array& result = call.result(0);
  (call.data<Real>(*operands[Operands]), ..., call.data<Real>(result));
  Lines lines(call);
  for (int64_t line = 0; line < lines.count(); line++) {
    visit(lines.of<Real>(result, line), lines.of<Real>(*operands[Operands], line)...);
  }
}

template <class Real, auto Function, int... Operands>
void each_entry(Call& call) {
  each_line<Real, Operands...>(call, [](Line<Real> found, auto... given) {
    for (int64_t i = 0; i < found.length; i += kLanes<Real>) found.put(i, Function(given[i]...));
  });
}

template <class Real>
void normal_scores(Call& call) {
  each_entry<Real, static_cast<Vec<Real> (*)(Vec<Real>)>(normal_quantile), 0>(call);
}

template <class Real>
void poisson(Call& call) {
  each_entry<Real, poisson_quantile<Real>, 0, 1>(call);
}

template <class Real>
void binomial(Call& call) {
  each_entry<Real, binomial_quantile<Real>, 0, 1, 2>(call);
}

template <class Real>
void negative_binomial(Call& call) {
  each_entry<Real, negative_binomial_quantile<Real>, 0, 1, 2>(call);
}

template <class Real>
void gamma_law(Call& call) {
  each_line<Real, 0, 1, 2>(call, [](Line<Real> found, Line<Real> z, Line<Real> tail, Line<Real> a) {
    const GammaQuantiles<Real> quantile(a.is_shared, *a.start, found.length);
    for (int64_t i = 0; i < found.length; i += kLanes<Real>) {
      found.put(i, quantile(z[i], [&] { return tail[i]; }, a[i]));
    }
  });
}

template <class Real>
void beta_law(Call& call) {
  each_entry<Real, beta_logit<Real>, 0, 1, 2, 3>(call);
}

}  // namespace

KERNEL(normal_scores)
KERNEL(poisson)
KERNEL(binomial)
KERNEL(negative_binomial)
KERNEL(gamma_law)
KERNEL(beta_law)
KERNEL(flows)
