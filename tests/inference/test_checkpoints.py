"""Long runs lose nothing: to a kill, to Ctrl-C, or to a file that belongs to another call."""

import itertools
import json
import os
import shutil
import warnings
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import sqmc_jax as sq
from sqmc_jax import dist
from sqmc_jax._support import checkpoint
from sqmc_jax._support.driver import Driver
from sqmc_jax.inference.fitting import search
from sqmc_jax.inference.mcmc import sampler

FROZEN = Path(__file__).parent.parent / "released" / "checkpoint_1"
KEY, Y = jax.random.key(4), np.array([1.2, 0.3, 2.1, 1.7, 0.9, 1.4, 0.2, 1.9, 1.1, 1.5, 0.8, 2.4])
MODEL = sq.StateSpaceModel(
    params={"mean": 0.0, "sd": 0.3},
    initial=lambda p, step: dist.Normal(0.0, p["sd"]),
    transition=lambda p, x, step: dist.Normal(0.5 * x, p["sd"]),
    observation=lambda p, x, step: dist.Normal(p["mean"] + x),
)
PRIOR = {"mean": dist.Normal(0.0, 3.0)}
CALLS = {
    "fit": (sq.fit, {"method": "iterated"}),
    "profile": (
        partial(sq.profile, name="mean", values=[0.3, 1.0, 1.5, 2.2]),
        {"method": "iterated"},
    ),
    "pmmh": (sq.pmmh, {"n_samples": 60, "n_warmup": 20, "n_chains": 2, "keep_states": True}),
    "smc2": (sq.smc2, {"n_samples": 64}),
}
NUMBERS = {
    "fit": lambda r: (r.params, r.log_likelihood, r.covariance, r.trace),
    "profile": lambda r: (r.log_likelihood, r.interval, r.fit.params),
    "pmmh": lambda r: (r.samples, r.states, r.state),
    "smc2": lambda r: (r.samples, r.weights, r.log_increments, r.mean),
}
KINDS = pytest.mark.parametrize("kind", CALLS)


class Kill(BaseException):
    pass


def call(kind, key=KEY, model=MODEL, y=Y, n=16, **options):
    function, usual = CALLS[kind]
    options = {"prior": PRIOR, "filter": sq.smc, "progress": False} | usual | options
    with warnings.catch_warnings(), pytest.MonkeyPatch.context() as patch:
        warnings.filterwarnings("ignore", ".*cannot be trusted")
        patch.setattr(sampler, "_MAX_CHUNK", 10)
        return function(key, model, y, n, **options)


def watched(kind, stop_at=None, error=Kill, **options):
    """Return the result, and the chunks of work that it took. A kill allows no last write."""
    turns = itertools.count()

    def report(self, *args):
        if next(turns) == stop_at:
            if error is Kill:
                patch.setattr(checkpoint.Checkpoint, "flush", lambda self: None)
            raise error

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Driver, "report", report)
        patch.setattr(checkpoint, "_LEAST_PAUSE", 0)
        patch.setattr(checkpoint, "_WORK_PER_WRITE", 0)
        return call(kind, **options), next(turns)


def assert_same(kind, a, b):
    for x, y in zip(*(jax.tree.leaves(NUMBERS[kind](r)) for r in (a, b)), strict=True):
        np.testing.assert_array_equal(x, y)


@pytest.mark.slow
@pytest.mark.unoptimised
@KINDS
def test_the_same_call_goes_on_after_a_kill(kind, tmp_path):
    (whole, n_chunks), path = watched(kind), tmp_path / "run"
    for stop_at in (0, n_chunks // 3):
        with pytest.raises(Kill):
            watched(kind, stop_at, checkpoint=path)
    (tmp_path / ".run.partial").write_bytes(b"half a write")
    result, n_left = watched(kind, checkpoint=path)
    assert_same(kind, result, whole)
    assert 0 < n_left <= 0.75 * n_chunks and [x.name for x in tmp_path.iterdir()] == ["run"]
    again, n_left = watched(kind, checkpoint=str(path))
    assert_same(kind, again, whole)
    assert n_left <= 2 * (kind in ("fit", "profile"))  # a walk reports its chunks as it reads them


@KINDS
def test_ctrl_c_gives_what_there_is_and_keeps_it(kind, tmp_path):
    (whole, n_chunks), path = watched(kind), tmp_path / "run"
    with pytest.warns(UserWarning, match="interrupted"):
        part = watched(
            kind,
            n_chunks - {"fit": 9, "profile": 9}.get(kind, 2),
            KeyboardInterrupt,
            checkpoint=path,
        )[0]
    assert part.interrupted and not whole.interrupted
    assert_same(kind, call(kind, checkpoint=path), whole)
    if kind == "profile":
        assert 0 < len(part.values) < 4 and part.fit.converged and np.isnan(part.interval[1])
        known = np.isin(whole.values, part.values)
        np.testing.assert_array_equal(part.log_likelihood, whole.log_likelihood[known])


def test_ctrl_c_in_a_profiles_fit_gives_that_fit():
    with pytest.warns(UserWarning, match="interrupted"):
        part = watched("profile", 3, KeyboardInterrupt)[0]
    assert part.fit.interrupted and np.isnan(part.interval).all() and part.to_frame().empty


@pytest.mark.parametrize("dates", [None, pd.date_range("2020-01-31", periods=len(Y), freq="ME")])
def test_an_interrupted_smc2_goes_on_with_the_rest_of_the_data(dates):
    def data(rows):
        return Y[rows] if dates is None else sq.Data(Y[rows], times=dates[rows], time_unit="M")

    with pytest.warns(UserWarning, match="interrupted after"):
        part = watched("smc2", 1, KeyboardInterrupt, y=data(slice(None)))[0]
    done, whole = len(part.log_increments), call("smc2", y=data(slice(None)))
    assert 0 < done < len(Y) and part.mean["mean"].shape == (done,)
    rest = call("smc2", y=data(slice(done, None)), state=part.state)
    assert rest.log_evidence == pytest.approx(whole.log_evidence, abs=1e-4)
    np.testing.assert_allclose(rest.state.steps.dt, whole.state.steps.dt)


OTHERS = {
    "key": {"key": jax.random.key(5)},
    "data": {"y": Y + (np.arange(len(Y)) == 5) * 1e-3},
    "params": {"model": MODEL.replace(params={"mean": 0.0, "sd": 0.31})},
    "model": {"model": MODEL.replace(transition=lambda p, x, step: dist.Normal(0.6 * x, p["sd"]))},
    "n_particles": {"n": 32},
    "prior": {"prior": {"mean": dist.Normal(0.0, 4.0)}},
    "filter": {"filter": partial(sq.smc, ess_threshold=0.7)},
    "n_steps": {"n_steps": 5},
    "starts": {"starts": {"mean": [0.5]}},
}


@pytest.mark.parametrize("name", OTHERS)
def test_a_file_of_another_call_is_refused_and_left(name, tmp_path):
    path = shutil.copy(FROZEN / "fit.npz", tmp_path)
    with pytest.raises(ValueError, match=f"with other .*{name}.*left as it is"):
        call("fit", checkpoint=path, **OTHERS[name])
    assert Path(path).read_bytes() == (FROZEN / "fit.npz").read_bytes()


def test_a_file_of_another_kind_or_a_newer_format_is_refused_and_left(tmp_path):
    with np.load(FROZEN / "fit.npz", allow_pickle=False) as saved:
        header = json.loads(saved["header"].tobytes()) | {"format": checkpoint.FORMAT + 1}
    np.savez(tmp_path / "newer.npz", header=np.frombuffer(json.dumps(header).encode(), np.uint8))
    np.savez(tmp_path / "arrays.npz", y=Y)
    shutil.copy(FROZEN / "pmmh.npz", tmp_path)
    (tmp_path / "notes.txt").write_text("my notes")
    (tmp_path / "cut.npz").write_bytes((FROZEN / "fit.npz").read_bytes()[:-100])
    for path in list(tmp_path.iterdir()):
        before, reasons = path.read_bytes(), {"newer": "newer sqmc_jax", "pmmh": "of pmmh, not"}
        with pytest.raises(ValueError, match=reasons.get(path.stem, "another kind of file")):
            call("fit", checkpoint=path)
        assert path.read_bytes() == before
    with pytest.raises(ValueError, match="folder that exists"):
        call("fit", checkpoint=tmp_path / "missing" / "run")


def exact_posterior():
    grid = np.linspace(-1, 3, 81)
    at = jax.vmap(lambda mean: sq.kalman_filter(MODEL.replace(params={"mean": mean, "sd": 0.3}), Y))
    curve = np.polyfit(grid, at(grid).log_likelihood + PRIOR["mean"].log_prob(grid), 2)
    return -curve[1] / (2 * curve[0]), (-2 * curve[0]) ** -0.5


@KINDS
def test_a_frozen_file_of_format_1_goes_on(kind, tmp_path):
    result, n_left = watched(kind, checkpoint=shutil.copy(FROZEN / f"{kind}.npz", tmp_path))
    (mean, sd), fitted = exact_posterior(), getattr(result, "fit", result)
    if kind in ("fit", "profile"):
        assert fitted.converged and abs(fitted.params["mean"] - mean) < 0.3 * sd
    else:  # they are worth at least 10 independent draws
        assert n_left < watched(kind)[1]
        found = np.average(result.samples["mean"], weights=getattr(result, "weights", None))
        assert abs(found - mean) < 4 * sd / 10**0.5


def test_a_fit_whose_method_has_changed_goes_on_from_the_points_reached(tmp_path, monkeypatch):
    path = shutil.copy(FROZEN / "fit.npz", tmp_path)
    monkeypatch.setattr(search, "SEARCH", search.SearchSettings(n_steps=7))
    result, (mean, sd) = call("fit", checkpoint=path), exact_posterior()
    assert result.converged and abs(result.trace["mean"][0, 0] - mean) < 2 * sd < mean
    assert watched("fit", checkpoint=path)[1] == 1


def freeze():
    """Write the files of a new format, each from a run that was killed half-way."""
    FROZEN.mkdir()
    for kind in CALLS:
        with pytest.raises(Kill):
            watched(kind, watched(kind)[1] // 2, checkpoint=FROZEN / f"{kind}.npz")


def reading(mean):
    return MODEL.replace(observation=lambda p, x, step: dist.Normal(x + mean(p, step)))


def test_a_file_is_refused_for_any_difference_that_the_answer_depends_on(tmp_path):
    wide, narrow, y = dist.Normal(0.0, 1.0), dist.Normal(1.0, 0.5), np.resize(Y, 40)
    params = {"a": 0.5, "b": 0.5, "sd": 0.3}
    usual = {
        "model": reading(lambda p, step: p["a"]).replace(params=params),
        "prior": {"a": wide, "b": narrow},
        "filter": lambda *args, **options: sq.smc(*args, **options),
    }
    others = [
        {"prior": {"a": narrow, "b": wide}},
        {"model": reading(lambda p, step: p["b"]).replace(params=params)},
        {"model": reading(lambda p, step: p["a"] + (step.t == 1)).replace(params=params)},
        {"filter": lambda *args, **options: sq.sqmc(*args, **options)},
    ]
    call("pmmh", y=y, checkpoint=tmp_path / "run", **usual)
    for other in others:
        with pytest.raises(ValueError, match=f"other {next(iter(other))}"):
            call("pmmh", y=y, checkpoint=tmp_path / "run", **usual | other)


def keep(file, *values):
    for value in values:
        file.keep(lambda value=value: {"done": np.array(value)})
    file.flush()


def opened(path, key="0"):
    return checkpoint.Checkpoint(path, "work", {"key": key})


def test_a_second_writer_never_sets_the_first_one_back(tmp_path):
    first, second = opened(tmp_path / "run"), opened(tmp_path / "run")
    keep(first, 1, 2, 3)
    keep(second, 1)
    assert opened(tmp_path / "run").saved == {"done": [3]}
    (tmp_path / "run").unlink()
    keep(opened(tmp_path / "run", key="1"), 7)
    with pytest.warns(RuntimeWarning, match="another call has taken"):
        keep(first, 4)
    kept, moved = sorted(tmp_path.iterdir())
    assert (opened(kept, "1").saved, opened(moved).saved) == ({"done": [7]}, {"done": [4]})


@pytest.mark.parametrize("n_refusals", [1, 4])
def test_a_disk_that_refuses_for_a_while_ends_no_work(n_refusals, tmp_path, monkeypatch):
    def replace(*paths, usual=os.replace):
        if next(calls) < n_refusals:
            raise PermissionError(13, "Access is denied")
        usual(*paths)

    file, calls = opened(tmp_path / "run"), itertools.count()
    monkeypatch.setattr(os, "replace", replace)
    with warnings.catch_warnings(record=True, action="always") as told:
        keep(file, 1)
    assert len(told) == (n_refusals > 1) and os.listdir(tmp_path) == ["run"]
    assert opened(tmp_path / "run").saved == {"done": [1]}


def test_a_fit_with_no_gradient_goes_on_from_its_file(tmp_path):
    model = MODEL.replace(
        transition=lambda p, x, step: dist.FromUniforms(lambda u: 1.0 * (u[0] < p["mean"] / 9), 1)
    )
    options = {"method": "auto", "n_steps": 3, "assess": False, "checkpoint": tmp_path / "run"}
    first, again = (call("fit", model=model, **options) for _ in range(2))
    assert first.method == "iterated" and first.params == again.params
