"""Find the compiled modules when an unbuilt checkout hides the installed package, or say why they are missing."""

from __future__ import annotations

import sys
from importlib.util import find_spec
from pathlib import Path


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


def require_baseline() -> None:
    """Refuse a build that has the vectorised modules for AVX2 alone."""
    if not has_baseline():
        raise ImportError(
            "mrstats needs its baseline kernels, because MRSTATS_SIMD is 0 or this processor lacks AVX2, but only "
            "those for AVX2 were compiled. In the source folder, run `MRSTATS_BASELINE=1 python3 run.py example` or "
            "`pip install -e .`, which compile both."
        )
