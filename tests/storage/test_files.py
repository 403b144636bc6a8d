"""`save` and `load`."""

import json
import os
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest

import sqmc_jax as sq
from sqmc_jax import dist
from tests.helpers import KEY
from tests.released.subjects_saved import CALLS, DATA, FOLDER, MODEL, OPTIONS

PANEL = sq.Panel({"a": DATA, pd.Timestamp("2020-01-01"): DATA})
MORE = {
    "panel": lambda key: sq.sqmc(key, MODEL, PANEL, 64),
    "smooth": lambda key: sq.smooth(key, MODEL, DATA, 64, lag=2),
    "residuals": lambda key: sq.residuals(key, MODEL, DATA, 64),
    "kalman": lambda key: sq.kalman_smoother(MODEL, DATA),
    "forecast": lambda key: sq.forecast(key, MODEL, 2, state=CALLS["filter"](key).state),
    "pmmh": lambda key: sq.pmmh(key, MODEL, DATA, 64, n_warmup=200, n_samples=400, **OPTIONS),
    "smc2": lambda key: sq.smc2(key, MODEL, DATA, 64, n_samples=64, **OPTIONS),
}


@pytest.mark.parametrize("name", [*CALLS, *MORE])
def test_every_result_comes_back_whole(name, tmp_path):
    result = (CALLS | MORE)[name](KEY)
    sq.save(tmp_path / "result", result)
    loaded = sq.load(tmp_path / "result", MODEL)
    assert type(loaded) is type(result) and str(loaded) == str(result)
    pd.testing.assert_frame_equal(loaded.to_frame(), result.to_frame())
    sq.save(tmp_path / "again", loaded)
    with np.load(tmp_path / "result") as first, np.load(tmp_path / "again") as second:
        for array in set(first.files) - {"header"}:
            np.testing.assert_array_equal(first[array], second[array], strict=True)


class Pair(NamedTuple):
    first: object
    second: object


def test_labels_and_the_users_own_containers_come_back(tmp_path):
    indexes = [
        pd.period_range("2020-01", periods=3, freq="M", name="month"),
        pd.date_range("2020-01-31", periods=3, freq="ME"),
        pd.MultiIndex.from_tuples([("a", 1), ("b", 2)], names=["town", "week"]),
        pd.Index(["x", "y"]),
        pd.to_timedelta([1, 2], "h"),
    ]
    sq.save(tmp_path / "x", {3: Pair(indexes, KEY), 4: float("nan")})
    loaded = sq.load(tmp_path / "x")
    assert type(loaded[3]) is Pair and loaded[3].second == KEY and np.isnan(loaded[4])
    for found, wanted in zip(loaded[3].first, indexes, strict=True):
        pd.testing.assert_index_equal(found, wanted)
    assert loaded[3].first[1].freq == indexes[1].freq


@pytest.mark.parametrize("name", CALLS)
def test_another_model_is_refused_but_not_other_values_of_the_params(name):
    sq.load(FOLDER / f"{name}.npz", MODEL.replace(params={"mean": 9.0, "sd": 2.0}))
    others = [
        MODEL.replace(observation=lambda p, x, step: dist.Normal(x["level"] + p["mean"], 0.6)),
        MODEL.replace(transition=lambda p, x, step: {"level": dist.Normal(x["level"], p["sd"])}),
        sq.models.local_level(),
    ]
    for other in others:
        with pytest.raises(ValueError, match="made with another model"):
            sq.load(FOLDER / f"{name}.npz", other)


def test_a_fit_needs_its_model():
    with pytest.raises(ValueError, match="holds a model"):
        sq.load(FOLDER / "fit.npz")


def with_header(path, **changes):
    with np.load(FOLDER / "filter.npz") as archive:
        header = json.dumps(json.loads(archive["header"].tobytes()) | changes)
        np.savez(path, **dict(archive) | {"header": np.frombuffer(header.encode(), np.uint8)})
    return path


def test_a_damaged_or_foreign_or_newer_file_gets_a_clear_error(tmp_path):
    whole = (FOLDER / "posterior.npz").read_bytes()
    middle = whole.index(b"NUMPY", len(whole) // 2) + 130  # among an array's numbers
    flipped = whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :]
    for content in (b"", b"my notes", whole[:-50], flipped):
        (tmp_path / "x").write_bytes(content)
        with pytest.raises(ValueError, match="is damaged"):
            sq.load(tmp_path / "x", MODEL)
    with pytest.raises(ValueError, match="newer sqmc_jax"):
        sq.load(with_header(tmp_path / "newer.npz", format=2), MODEL)
    with pytest.raises(ValueError, match="is a checkpoint"):
        sq.load(FOLDER.parent / "checkpoint_1" / "fit.npz", MODEL)
    with pytest.raises(ValueError, match="must be imported first"):  # only records are ever built
        sq.load(with_header(tmp_path / "odd.npz", result={"record": ["pathlib", "Path", {}]}))


def test_a_failed_write_leaves_the_old_file_whole(tmp_path, monkeypatch):
    sq.save(path := tmp_path / "x", np.arange(3))
    with pytest.raises(TypeError, match="holds a function"):
        sq.save(path, [jax.numpy.zeros(2), lambda: 0])

    def full(_):
        raise OSError("no space left")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        sq.save(path, np.arange(5))
    assert sq.load(path).tolist() == [0, 1, 2] and list(tmp_path.iterdir()) == [path]
