"""The notes under a fit's summary: what was dropped, and what the data could not estimate."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mrstats.estimate.information import BOUNDARY, CONFOUNDED
from mrstats.estimate.starts import starts_note
from mrstats.results.curves import stale_smoothing

if TYPE_CHECKING:
    from mrstats.results.fitted import Results


def listing(items: Sequence[str], most: int = 8) -> str:
    """Join the first `most` items, and count the rest."""
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if len(items) > most else "")


def cell_names(name: str, labels: pd.DataFrame) -> list[str]:
    """Return a name such as ``phi[sex=Male, time=6]`` for each row."""
    cells = (
        ", ".join(f"{k}={v:.4g}" if isinstance(v, float) else f"{k}={v}" for k, v in zip(labels, row[1:], strict=True))
        for row in labels.itertuples()
    )
    return [f"{name}[{cell}]" if cell else name for cell in cells]


def troubled_cells(results: Results) -> dict[str, list[str]]:
    """Return the names of the estimates that are confounded, and of those on a boundary."""
    found: dict[str, list[str]] = {CONFOUNDED: [], BOUNDARY: []}
    fit, model = results._fit, results.model
    links = [design.link for design in model._designs.values()]
    if not (
        fit.information.flat.size or fit.information.null.size or any(k.constrained or k.name == "sin" for k in links)
    ):
        return found
    for name in model._reported():
        quantity = model._quantity(name)
        status = fit.information.status(quantity, results._theta, quantity.jacobian(results._theta))
        for kind, names in found.items():
            names += cell_names(name, quantity.labels[status == kind])
    return found


def identifiability(results: Results) -> str | None:
    """Return the note on what the data cannot estimate, if there is any such thing."""
    cells, lost = results._troubled, results._fit.information.null.shape[1]
    names = results.params.index
    unsure = list(names[np.isnan(results.bse.to_numpy())])
    if cells[CONFOUNDED] or lost:
        count = f"edf counts {lost} fewer than the coefficients. " if lost else ""
        return (
            f"Confounded, or not informed by these data: {listing(cells[CONFOUNDED] or unsure)}. {count}Their values "
            "are one choice among many that fit equally well, so they have no standard error. Constrain or fix one."
        )
    if unsure and not cells[BOUNDARY]:
        return (
            f"The likelihood keeps rising as {listing(unsure)} grow without limit: a covariate separates the outcomes, "
            "or an estimate is on a boundary. They have no standard error."
        )
    return None


def fit_notes(results: Results) -> list[str]:
    """Return all the notes, the most serious first."""
    notes = [
        results._convergence_note,
        starts_note(results._fit.starts)[0],
        identifiability(results),
        *(note for note, _ in results._model_warnings),
        stale_smoothing(results._fit, results.c_hat),
        *results._basis_notes,
    ]
    if boundary := results._troubled[BOUNDARY]:
        notes.append(
            f"On a boundary: {listing(boundary)}. They count in edf but have no standard error; the others' errors "
            "take them as known. estimates() gives them profile intervals, and profile().estimates() gives every "
            "estimate one that allows for the boundary."
        )
    if results._fit.scores is not None:
        notes += results._fit.scores.notes(results.model._coefficients.penalty_labels)
    return [note for note in notes if note] + results.model._notes(results)
