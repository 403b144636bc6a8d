"""A trust-region Newton method for an objective that is known only by noisy estimates.

A round of `Optimiser` has four parts, each in a module of its own:

1. `stencil` measures the noise, and takes finite differences that are just long enough to rise
   above it.
2. `curvature` makes a `quadratic` of them, by the full Hessian or by BHHH.
3. `step` tries some steps up that quadratic, and takes the best.
4. `stopping` tells whether more rounds would change the answer.

A quadratic cannot show all. So before the optimiser stops, `plateaus` probes far along single
coordinates, and `restarts` optimises again from other points. `ties` looks between two starts that
end about as high. The `verdict` then says whether it has converged, and gives the standard errors.

A unit of a panel depends on the shared parameters and its own alone. So one run moves the same own
parameter of every unit, and the Hessian is an arrow: a block for each unit, bordered by the shared
one. A lone series is one unit, all of whose parameters are shared.
"""
