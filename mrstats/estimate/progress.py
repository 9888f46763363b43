"""Progress bars."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from mrstats.common.pulse import PULSE

if TYPE_CHECKING:
    from tqdm import tqdm


def _is_shown(progress: bool | None) -> bool:
    if progress is not None:
        return progress
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def progress_bar(total: int | None, label: str, progress: bool | None, unit: str = "it") -> tqdm:
    """Return a tqdm bar. By default it appears after a second, in a terminal or a notebook."""
    with warnings.catch_warnings():  # without ipywidgets, a notebook simply gets the text bar
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm

    delay = 1.0 if progress is None else 0
    return tqdm(total=total, desc=label, unit=unit, disable=not _is_shown(progress), delay=delay, leave=bool(progress))


@contextmanager
def watching_search(progress: bool | None) -> Iterator[None]:
    """Show the gradients that the searches inside have taken, and how high they have got. Their total is not known."""
    if not _is_shown(progress):
        yield
        return
    with progress_bar(None, "Fit", progress, " gradients") as bar:

        def pulse(value: float | None) -> None:
            if value is not None:
                bar.set_postfix_str(f"penalised llf {value:.3f}", refresh=False)
            bar.update()

        token = PULSE.set(pulse)
        try:
            yield
        finally:
            PULSE.reset(token)
