"""The native bodies check what they are given, as they could otherwise corrupt memory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sqmc_jax.kernels import library
from sqmc_jax.kernels.counts import BinomialQuantile, NegativeBinomialQuantile, PoissonQuantile
from sqmc_jax.kernels.gamma import BetaQuantile, GammaQuantile
from sqmc_jax.kernels.gather import Gather, SumByIndex
from sqmc_jax.kernels.kernel import _operations, status
from sqmc_jax.kernels.normal import NormalScores
from sqmc_jax.kernels.ordering import HilbertOrder
from sqmc_jax.kernels.points import SobolPoints
from sqmc_jax.kernels.resampling import SCHEMES
from sqmc_jax.kernels.weights import Moments, Normalise
from tests.kernels import test_flows

SEED, ROW, ONE = np.uint32([1, 2]), np.full(70, 0.5, np.float32), np.float32(35)
PLANE = np.stack([ROW, ROW])
FLOWS = [jnp.asarray(x[0]) for x in test_flows.operands(np.random.default_rng(0), 70)]
CALLS = {
    SobolPoints(70, 2, np.dtype("float32")): [SEED],
    Gather(): [np.arange(70, dtype=np.int32), PLANE],
    SumByIndex(70, True): [np.arange(70, dtype=np.int32), PLANE],
    Normalise(): [ROW],
    Moments(): [PLANE, ROW, ONE],
    HilbertOrder(): [PLANE],
    SCHEMES["stratified"]: [ROW, ONE, SEED],
    SCHEMES["hilbert"]: [ROW, ONE, SEED, PLANE, np.False_],
    SCHEMES["multinomial"]: [ROW, ONE, SEED, ROW.view(np.uint32)],
    SCHEMES["residual"]: [ROW, ONE, SEED, ROW.view(np.uint32)],
    NormalScores(): [ROW],
    PoissonQuantile(): [ROW] * 2,
    BinomialQuantile(): [ROW] * 3,
    NegativeBinomialQuantile(): [ROW] * 3,
    GammaQuantile(): [ROW] * 3,
    BetaQuantile(): [ROW] * 4,
    test_flows.KERNEL: FLOWS,
}


def test_every_kernel_is_called():
    assert {kernel.name for kernel in CALLS} == set(_operations)


def misshapen(arrays):
    """Spoil one array at a time: its length, its rank or its type."""
    for k, x in enumerate(arrays):
        longer = (*x.shape[:-1], x.shape[-1] + 1) if x.shape else (2,)
        for shape, dtype in (longer, x.dtype), ((*x.shape, 2), x.dtype), (x.shape, np.int16):
            yield [*arrays[:k], np.zeros(shape, dtype), *arrays[k + 1 :]]


@pytest.mark.parametrize("kernel", CALLS, ids=lambda kernel: kernel.name)
def test_a_call_that_does_not_fit_is_refused(kernel):
    operands, name = CALLS[kernel], library.target(kernel.name, status().instruction_sets[-1])
    results, settings = kernel.results(*operands), np.append(0, kernel.settings(*operands))
    settings = settings.astype(np.int64).astype(np.int32)

    def call(operands=operands, results=results, scratch=2**16, settings=settings):
        types = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in [*results, np.zeros(scratch, "B")]]
        with jax.default_device(jax.devices("cpu")[0]):
            jax.block_until_ready(jax.ffi.ffi_call(name, types)(*operands, settings=settings))

    call()
    changes = [{"operands": x} for x in misshapen(operands)] + [{"operands": []}]
    changes += [{"results": x} for x in misshapen(results)] + [{"results": []}, {"scratch": 8}]
    changes += [{"settings": np.int32([9, *settings[1:]])}, {"settings": settings.astype("f")}]
    changes += [{"settings": settings[:-1]}] * (len(settings) > 1)
    changes += [{"scratch": 128}] * (kernel.scratch(*operands) > 0)
    accepted = []
    for change in changes:
        try:
            call(**change)
            accepted.append(jax.tree.map(np.shape, change))
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            assert "INVALID_ARGUMENT" in str(error)
    # These are calls in their own right: to pick from more, to sum into more, and for more points.
    assert len(accepted) == (kernel.name in ("gather", "sum_by_index", "sobol_points")), accepted
