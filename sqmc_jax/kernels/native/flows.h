// One Euler-multinomial substep of all the flows. flows.py has the contract.
#pragma once

#include "counts.h"
#include "shared_gamma.h"

namespace {

// That of a gamma variable of mean one and variance σ² / dt.
template <class Real>
INLINE Vec<Real> noise_shape(Vec<Real> sigma, Vec<Real> dt) {
  return where(sigma >= 0, where(dt > 0, dt / (sigma * sigma), 0), kNaN);
}

// Counts as integers. Those that are too large become the largest.
template <class Real>
INLINE Vec<Signed<Real>> whole(Vec<Real> count) {
  Mask<Real> fits = count < Real(kSignBit<Real>);
  return where(fits, convert<Signed<Real>>(where(fits, count, 0)), kSignBit<Real> - 1);
}

// An exit that has its own share, beside a rest. The rarer of the two is drawn.
template <class Real>
struct Exit {
  INLINE void set(Vec<Real> own, Vec<Real> rest) {
    is_common = own > rest;
    rarer = where(is_common, rest, own) / max(1e-30, own + rest);
  }

  // How many of those `left` take it.
  INLINE Vec<Signed<Real>> draw(Vec<Real> z, Vec<Signed<Real>> left) const {
    if (!any(~(left == 0))) return 0;
    auto count = whole(binomial_quantile(where(is_common, -z, z), convert<Real>(left), rarer));
    const auto few = max(min(count, left), 0);  // as a float, `left` may have been rounded up
    return where(left == 0, 0, where(count < 0, -1, where(is_common, left - few, few)));
  }

  Chance<Real> rarer;
  Mask<Real> is_common;
};

template <class Real>
class Flows {
  using Int = Signed<Real>;
  using V = Vec<Real>;

  // One flow's arrays along a line. It has no `source` if its individuals arrive from outside.
  struct Flow {
    Line<Real> z, rate, noise;
    Line<Int> source, count;
    V hazard;
    Exit<Real> exit;
  };

 public:
  explicit Flows(Call& call)
      : call_(call),
        lines_(call, call.batch_rank()),
        n_flows_(call.length(call.result(0), 0)),
        n_noises_(call.length(call.result(1), 0)),
        flows_(call.scratch<Flow>(n_flows_)) {}

  void run() {
    const Array &counts = call_.result(0), &noises = call_.result(1);
    bool fits = call_.ok() && noises.rank == counts.rank;
    for (int64_t axis = 0; fits && axis < counts.rank; axis++) {
      fits = axis == call_.batch_rank() || noises.dims[axis] == counts.dims[axis];
    }
    call_.require(fits, Call::kShape);
    call_.data<Int>(counts), call_.data<Real>(noises);
    call_.settings(kOfNoise * n_noises_ + kOfFlow * n_flows_);
    for (int64_t line = 0; line < lines_.count() && call_.ok(); line++) {
      dt_ = row<Real>(line, 1, 0);
      for (int64_t k = 0; k < n_noises_; k++) draw_noise(line, k);
      for (int64_t k = 0; k < n_flows_; k++) read_flow(line, k);
      for (int64_t first = 0, stop; first < n_flows_ && call_.ok(); first = stop) {
        Flow& flow = flows_[first];
        for (stop = first + 1; stop < n_flows_ && flow.source.start && is_rival(stop);) stop++;
        flow.source.start ? draw_exits(flows_ + first, flows_ + stop) : draw_arrivals(flow);
      }
    }
  }

 private:
  // The settings of a noise: the operand and row of its σ. Those of a flow: the row of its score,
  // the operand and row of its rate, those of its source or -1, and its noise or -1.
  static constexpr int kOfNoise = 2, kOfFlow = 6;

  int32_t setting(int64_t k) { return call_.setting(k, -1, INT32_MAX); }
  int32_t of_flow(int64_t flow, int k) {
    return setting(kOfNoise * n_noises_ + kOfFlow * flow + k);
  }
  bool is_rival(int64_t k) {
    return of_flow(k, 3) == of_flow(k - 1, 3) && of_flow(k, 4) == of_flow(k - 1, 4);
  }

  template <class T>
  Line<T> row(int64_t line, const Array& array, int64_t index) {
    call_.data<T>(array);
    bool fits = call_.require(index >= 0 && index < call_.length(array, 0), Call::kShape);
    return fits ? lines_.of<T>(array, line, index) : Line<T>{};
  }
  template <class T>
  Line<T> row(int64_t line, int operand, int64_t index) {
    return row<T>(line, call_.operand(operand), index);
  }

  void read_flow(int64_t line, int64_t k) {
    static Real no_noise = 1;
    Flow& flow = flows_[k];
    flow.z = row<Real>(line, 0, of_flow(k, 0));
    flow.rate = row<Real>(line, of_flow(k, 1), of_flow(k, 2));
    flow.source = of_flow(k, 3) < 0 ? Line<Int>{} : row<Int>(line, of_flow(k, 3), of_flow(k, 4));
    flow.noise = of_flow(k, 5) < 0 ? Line<Real>{&no_noise, 1, true}
                                   : row<Real>(line, call_.result(1), of_flow(k, 5));
    flow.count = row<Int>(line, call_.result(0), k);
  }

  void draw_noise(int64_t line, int64_t k) {
    Line<Real> z = row<Real>(line, 0, k), noise = row<Real>(line, call_.result(1), k);
    Line<Real> sigma = row<Real>(line, setting(kOfNoise * k), setting(kOfNoise * k + 1));
    if (!call_.ok()) return;
    const GammaQuantiles<Real> quantile(sigma.is_shared && dt_.is_shared,
                                        noise_shape(sigma[0], dt_[0])[0], lines_.length());
    for (int64_t i = 0; i < lines_.length(); i += kLanes<Real>) {
      const V shape = noise_shape(sigma[i], dt_[i]), score = z[i];
      const Mask<Real> noisy = (shape > 0) & (shape < kInfinity);
      const V log_ratio =
          quantile(score, [&] { return normal_tail(score); }, where(noisy, shape, 1e6));
      noise.put(i, where(noisy, exp(log_ratio), where(shape >= 0, V(1), kNaN)));
    }
  }

  INLINE V hazard(const Flow& flow, int64_t i) const {
    V rate = flow.rate[i], dt = dt_[i];
    return where(dt > 0, where(rate >= 0, rate, kNaN) * dt * flow.noise[i], 0);
  }

  void draw_arrivals(const Flow& flow) const {
    for (int64_t i = 0; i < lines_.length(); i += kLanes<Real>) {
      flow.count.put(i, whole(poisson_quantile(flow.z[i], hazard(flow, i))));
    }
  }

  // With H the sum of the hazards, an individual takes exit j with chance (1 - exp(-H)) h_j / H.
  INLINE void set_exits(Flow* first, Flow* stop, int64_t i) const {
    V total = 0;
    for (Flow* flow = first; flow < stop; flow++) {
      flow->hazard = min(1e30, hazard(*flow, i));
      total = total + flow->hazard;
    }
    Exponential<Real> staying = exponential(-total);
    V per_hazard = where(total == 0, 1, -staying.less_one() / total), rest = staying.value();
    for (Flow* flow = stop; flow-- > first;) {  // from the last, so that nothing is subtracted
      flow->exit.set(per_hazard * flow->hazard, rest);
      rest = rest + per_hazard * flow->hazard;
    }
  }

  void draw_exits(Flow* first, Flow* stop) const {
    bool is_shared = dt_.is_shared;
    for (Flow* flow = first; flow < stop; flow++) {
      is_shared &= flow->rate.is_shared && flow->noise.is_shared;
    }
    for (int64_t i = 0; i < lines_.length(); i += kLanes<Real>) {
      if (!i || !is_shared) set_exits(first, stop, i);
      Vec<Int> left = first->source[i];
      for (Flow* flow = first; flow < stop; flow++) {
        Vec<Int> count = flow->exit.draw(flow->z[i], left);
        flow->count.put(i, count);
        left = left - max(count, 0);
      }
    }
  }

  Call& call_;
  Lines lines_;
  int64_t n_flows_, n_noises_;
  Flow* flows_;
  Line<Real> dt_{};
};

template <class Real>
void flows(Call& call) {
  Flows<Real>(call).run();
}

}  // namespace
