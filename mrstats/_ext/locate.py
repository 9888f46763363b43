"""Find the compiled modules: which build of them, and where if an unbuilt checkout hides the installed package."""

from __future__ import annotations

import os
import sys
import warnings
from importlib.util import find_spec
from pathlib import Path

BUILD_BOTH = "In the source folder, run `MRSTATS_BASELINE=1 python3 run.py example` or `pip install -e .` for both."


def _sources(folder: Path) -> dict[str, bytes]:
    return {file.name: file.read_bytes() for file in folder.glob("*") if file.suffix in (".pyx", ".pxd", ".h")}


def installed_build() -> str:
    """Return the folder of an installed build of exactly these sources."""
    here = Path(__file__).resolve().parent
    for entry in sys.path:
        folder = Path(entry, "mrstats", "_ext").resolve()
        if folder != here and _sources(folder) == _sources(here):
            return str(folder)
    raise ImportError(
        f"mrstats was imported from the source folder {here.parents[1]}, whose kernels are not compiled. "
        "Run `pip install -e .` there, or start Python in another folder to use an installed copy."
    )


def has_baseline() -> bool:
    """Return whether the vectorised modules were also built for processors without AVX2."""
    return find_spec("mrstats._ext.engine") is not None


def uses_avx2(can_run: bool) -> bool:
    """Return whether to load the AVX2 build of the vectorised modules, given whether this processor runs it."""
    possible = can_run and find_spec("mrstats._ext.engine_avx2") is not None
    if possible and os.environ.get("MRSTATS_SIMD") != "0":
        return True
    if has_baseline():
        return False
    if not possible:
        raise ImportError(f"This processor lacks AVX2, and only the kernels for AVX2 were compiled. {BUILD_BOTH}")
    warnings.warn(f"MRSTATS_SIMD=0 is ignored, as only the kernels for AVX2 were compiled. {BUILD_BOTH}", stacklevel=2)
    return True
