"""The modules and the arguments that programs written against a release may name."""

import importlib
import json

import pytest

from tests.released import subjects_2, subjects_3, subjects_4
from tests.released.subjects_2 import interface


@pytest.mark.parametrize(
    "folder", [x.FOLDER for x in (subjects_2, subjects_3, subjects_4)], ids=lambda x: x.name
)
def test_every_module_and_argument_is_still_there(folder):
    released = json.loads((folder / "interface.json").read_text())
    for path in released["modules"]:
        parent, _, name = path.rpartition(".")
        importlib.import_module(path)
        assert hasattr(importlib.import_module(parent), name), path
    today = interface()["arguments"]
    for name, arguments in released["arguments"].items():
        old, new = arguments.split(), today[name].split()
        by_place = [x for x in old if not x.startswith("*")]
        assert new[: len(by_place)] == by_place, name
        assert {x.lstrip("*") for x in old} <= {x.lstrip("*") for x in new}, name
