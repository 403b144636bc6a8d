"""The hook by which building a wheel compiles the native kernels."""

import contextlib
import os
import runpy
import shutil
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from packaging.tags import platform_tags

NATIVE = runpy.run_path(str(Path(__file__).parent / "sqmc_jax/kernels/native/build.py"))
IS_WANTED = os.environ.get("SQMC_JAX_NATIVE") != "0"


class NativeKernels(BuildHookInterface):
    """Put the library into the wheel and, so that the checkout works too, beside its sources."""

    def dependencies(self) -> list[str]:
        return ["ziglang>=0.15"] if IS_WANTED and not NATIVE["system_compiler"]() else []

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if not IS_WANTED or version == "editable" and NATIVE["is_current"](NATIVE["LIBRARY"]):
            return
        self._folder, home = tempfile.TemporaryDirectory(), NATIVE["LIBRARY"]
        built = Path(self._folder.name) / home.name
        NATIVE["build"](built, NATIVE["system_compiler"]() or NATIVE["ZIG"])
        with contextlib.suppress(OSError):  # the sources may be read-only
            home.unlink(missing_ok=True)
            shutil.copy(built, home)
        if version == "editable":
            return
        # A tool such as auditwheel may widen this to a manylinux tag; the build cannot know.
        system = next(x for x in platform_tags() if not x.startswith(("manylinux", "musllinux")))
        build_data.update(pure_python=False, tag=f"py3-none-{system}")
        build_data["force_include"][str(built)] = f"sqmc_jax/kernels/native/{home.name}"
