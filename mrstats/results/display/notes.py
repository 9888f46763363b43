"""The notes under a fit's summary: what was dropped, and what the data could not estimate."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mrstats.estimate.fitting.information import BOUNDARY, CONFOUNDED, has_walls
from mrstats.estimate.fitting.starts import starts_note
from mrstats.results.display.summary import listing
from mrstats.results.inference.curves import stale_smoothing
from mrstats.results.remarks import model_notes

if TYPE_CHECKING:
    from mrstats.results.findings import Findings

UNUSUAL = "unusual"  # confounded, and not just as the ends of every model with time are


def cell_names(name: str, labels: pd.DataFrame) -> list[str]:
    """Return a name such as ``phi[sex=Male, time=6]`` for each row."""
    cells = (
        ", ".join(f"{k}={v:.4g}" if isinstance(v, float) else f"{k}={v}" for k, v in zip(labels, row[1:], strict=True))
        for row in labels.itertuples()
    )
    return [f"{name}[{cell}]" if cell else name for cell in cells]


def troubled_cells(findings: Findings) -> dict[str, list[str]]:
    """Return the names of the estimates that are confounded, of those on a boundary, and of the `UNUSUAL`."""
    found: dict[str, list[str]] = {CONFOUNDED: [], BOUNDARY: [], UNUSUAL: []}
    problem = findings.problem
    information = findings.fit.information
    walled = any(has_walls(design.link) for design in problem.designs.values())
    if not (information.flat.size or information.null.size or walled):
        return found
    for name in problem.designs:
        quantity = problem.quantity(name)
        status = information.status(quantity, findings.theta, quantity.jacobian(findings.theta))
        rows = {CONFOUNDED: status == CONFOUNDED, BOUNDARY: status == BOUNDARY}
        if rows[CONFOUNDED].any():
            usual = information.is_confounded(quantity.jacobian(information.generic))
            if name == "phi" and "time" in quantity.labels:
                last = problem.cells[name].values(["time"], np.zeros(1, int), -1)["time"]
                usual &= quantity.labels["time"].to_numpy() == last
            rows[UNUSUAL] = rows[CONFOUNDED] & ~usual
        for kind, chosen in rows.items():
            if chosen.any():
                found[kind] += cell_names(name, quantity.labels[chosen])
    return found


def identifiability(findings: Findings) -> str | None:
    """Return the note on what the data cannot estimate, if there is any such thing."""
    confounded = findings.troubled[CONFOUNDED]
    lost = findings.fit.information.null.shape[1]
    last_phi = any(name.startswith("phi[") for name in confounded)
    partner = _varying_partner(findings)
    if last_phi and partner and not findings.troubled[UNUSUAL]:
        return (
            f"Confounded: {listing(confounded)}. This is expected when phi and {partner} both vary with time. They "
            "have no standard error; edf and the other estimates allow for it."
        )
    unsure = list(findings.params.index[np.isnan(findings.bse.to_numpy())])
    if confounded or lost:
        count = f", and edf is {lost} less than the number of coefficients" if lost else ""
        return (
            f"Confounded, or not informed by these data: {listing(confounded or unsure)}. Other values fit as well, "
            f"so they have no standard error{count}. Simplify the model or fix one."
        )
    if unsure and not findings.troubled[BOUNDARY]:
        return (
            f"The likelihood keeps rising as {listing(unsure)} grow without limit: a covariate separates the outcomes, "
            "or an estimate is on a boundary. They have no standard error."
        )
    return None


def _varying_partner(findings: Findings) -> str | None:
    """Return the parameter of detection, if both it and phi have a value of their own at each time."""
    designs = findings.problem.designs
    timed = [name for name, design in designs.items() if {"time", "primary"} & set(design.variables)]
    return next((name for name in ("p", "r", "f") if name in timed and "phi" in timed), None)


def fit_notes(findings: Findings) -> list[str]:
    """Return all the notes, the most serious first."""
    notes = [
        findings.convergence_note,
        starts_note(findings.fit.starts)[0],
        identifiability(findings),
        *(note for note, _ in findings.model_warnings),
        stale_smoothing(findings.fit, findings.c_hat),
        *findings.basis_notes,
    ]
    if boundary := findings.troubled[BOUNDARY]:
        notes.append(
            f"On a boundary: {listing(boundary)}. They count in edf but have no standard error; the others' errors "
            "take them as known. estimates() gives them profile intervals, and profile().estimates() gives every "
            "estimate one that allows for the boundary."
        )
    if findings.fit.scores is not None:
        notes += findings.fit.scores.notes(findings.problem.coefficients.penalty_labels)
    return [note for note in notes if note] + model_notes(findings)
