"""Find the compiled modules when an unbuilt checkout hides the installed package."""

from __future__ import annotations

import sys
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
