"""Compiling the C++ into one shared library, which depends on neither Python nor libstdc++.

Installing the package runs this. It imports nothing of the package, so it also runs as a script.
"""

import argparse
import contextlib
import importlib.util
import os
import platform
import shlex
import subprocess
import sys
import tempfile
import zlib
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

FOLDER = Path(__file__).parent
# With two dots in its name, no tool that walks the package takes it for a module.
LIBRARY = FOLDER / ("kernels.cpu" + {"win32": ".dll", "darwin": ".dylib"}.get(sys.platform, ".so"))
# Zig would tune for this very processor. Its `cc` takes C++ too, and builds no C++ library.
ZIG = [sys.executable, "-m", "ziglang", "cc", "-mcpu=baseline"]
_X86 = {
    "baseline": ["-mno-mmx"],  # GCC 12 would leave those registers, and so long doubles, spoilt
    "avx2": ["-mavx2", "-mfma", "-mtune=skylake"],
    "avx512": ["-mavx512f", "-mavx512dq", "-mavx512bw", "-mavx512vl", "-mtune=skylake"],
}
_ARM: dict[str, list[str]] = {"neon": []}
_INSTRUCTION_SETS = {"x86_64": _X86, "amd64": _X86, "aarch64": _ARM, "arm64": _ARM}
_FLAGS = """-std=c++17 -O2 -fPIC -fvisibility=hidden -fno-exceptions -fno-rtti -ffp-contract=off
    -fno-math-errno -fno-trapping-math -fno-strict-aliasing"""
_PROBE = """#include <string.h>
template <auto N> int lane(int __attribute__((vector_size(16))) v) {
  return __builtin_convertvector(v, decltype(v))[N] + int(__uint128_t(N));
}"""


def checksum() -> int:
    """Return that of the sources, by which a library that is out of date is known."""
    sources = sorted(x for x in FOLDER.iterdir() if x.suffix in (".h", ".cc"))
    return zlib.crc32(b"".join(source.read_bytes() for source in sources))


def is_current(library: Path) -> bool:
    """Tell whether a library was built from these sources, without loading it."""
    with contextlib.suppress(OSError):
        return f"sources {checksum()}".encode() + b"\0" in library.read_bytes()
    return False


def system_compiler() -> list[str] | None:
    """Find one that has GCC's vector extensions, as Clang does and Microsoft's does not."""
    named = [shlex.split(os.environ["CXX"])] if os.environ.get("CXX") else []
    for compiler in named + ([] if sys.platform == "win32" else [["c++"], ["g++"], ["clang++"]]):
        command = [*compiler, "-std=c++17", "-fsyntax-only", "-x", "c++", "-"]
        try:
            subprocess.run(command, input=_PROBE.encode(), capture_output=True, check=True)
        except (OSError, subprocess.CalledProcessError):
            continue
        return compiler
    return None


def build(
    output: Path, compiler: Sequence[str], machine: str = "", flags: Sequence[str] = ()
) -> None:
    """Compile for each instruction set of a machine, against the installed jaxlib's headers."""
    jaxlib = importlib.util.find_spec("jaxlib")
    if jaxlib is None or jaxlib.origin is None:
        raise ImportError("building the kernels needs jaxlib, for XLA's headers")
    headers = str(Path(jaxlib.origin).with_name("include"))
    sets = _INSTRUCTION_SETS.get((machine or platform.machine()).lower(), {"baseline": []})
    files = sorted(x.name for x in FOLDER.glob("*.cc") if x.name != "library.cc")
    parts = [[file, f"-DINSTRUCTION_SET={x}", *own] for file in files for x, own in sets.items()]
    parts.append(["library.cc", f'-DSOURCES="sources {checksum()}"'])

    def run(*arguments: str) -> None:
        subprocess.run([*compiler, *arguments, *flags], cwd=FOLDER, check=True)

    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(os.cpu_count()) as pool:
        objects = {os.path.join(folder, f"{k}.o"): part for k, part in enumerate(parts)}
        common = *_FLAGS.split(), "-isystem", headers, "-c"
        list(pool.map(lambda name: run(*common, *objects[name], "-o", name), objects))
        output.parent.mkdir(parents=True, exist_ok=True)
        output.unlink(missing_ok=True)  # a process that has it open keeps the old one
        run("-shared", *objects, "-o", str(output.resolve()))


def main() -> None:
    """Build in place, or as the arguments say. Any that are not known here go to the compiler."""
    parser = argparse.ArgumentParser(description=main.__doc__, allow_abbrev=False)
    parser.add_argument("--output", type=Path, default=LIBRARY)
    parser.add_argument("--target", help="one of Zig's, such as aarch64-macos; it needs ziglang")
    options, flags = parser.parse_known_args()
    compiler = [*ZIG, "-target", options.target] if options.target else system_compiler() or ZIG
    build(options.output, compiler, (options.target or "").partition("-")[0], flags)


if __name__ == "__main__":
    main()
