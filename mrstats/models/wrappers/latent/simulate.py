"""New data from a model with a latent covariate."""

from __future__ import annotations

import numpy as np

from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.data.codes import DOT, ONE, TWO, ZERO
from mrstats.data.simulate import animal_rows
from mrstats.models.wrappers.latent.covariate import at_captures
from mrstats.models.wrappers.latent.layout import LatentLayout
from mrstats.models.wrappers.latent.options import move_of
from mrstats.problem.effects import values_at
from mrstats.problem.family import Family
from mrstats.problem.fieldwork.records import Records
from mrstats.problem.problem import Problem
from mrstats.problem.simulation import like_rows


def _copies(layout: LatentLayout, rows: Array, codes: Array, lost: Array, values: Array) -> CaptureHistories:
    """Return one animal for each of the data's `rows`, with these histories and these values of the covariate."""
    data = layout.data
    copies = like_rows(data, rows, codes, lost=lost, coding=data.coding, searched_dead=layout.effort.searched[rows])
    copies.varying[layout.covariate.name] = values
    return copies


def _paths(problem: Problem[LatentLayout], theta: Array, rows: Array, rng: np.random.Generator) -> Array:
    """Return the covariate of animals like `rows` at every occasion, shape (n_occasions, n)."""
    layout = problem.layout
    covariate = layout.covariate
    assert covariate.process is not None
    unit = layout.units.of_row[rows]
    first = layout.records.first[rows]
    designs = {name: problem.designs[name].on(layout.cells_until(name, layout.study_end)) for name in covariate.roles}
    values = values_at(problem, designs, theta, np.arange(len(layout.units)), {})
    mean, sd = (values[name][first, unit] for name in covariate.initial)
    path = np.tile(rng.normal(mean, sd), (layout.occasions.n, 1))
    for t, interval in enumerate(layout.occasions.intervals):
        marked = np.flatnonzero(first <= t)
        own = np.array([values[name][t, unit[marked]] for name in covariate.moves])
        intercept, slope, log_sd = move_of(covariate.process, own, np.full(len(marked), interval))[0]
        path[t + 1, marked] = rng.normal(intercept + slope * path[t, marked], np.exp(log_sd))
    return path


def histories(
    problem: Problem[LatentLayout], plain: Family, theta: Array, rng: np.random.Generator
) -> CaptureHistories:
    """Draw each animal's covariate at every occasion, then its history, and then hide what would not be recorded.

    A value is recorded as often as it was in the data at that occasion, in that group, for new or for marked animals.
    """
    layout = problem.layout
    data = layout.data
    name = layout.covariate.name
    rows = animal_rows(data.freq, data.n_occasions)
    path = _paths(problem, theta, rows, rng)
    known = problem.unwrapped(plain, _copies(layout, rows, data.codes[rows], data.lost[rows], path.T))
    new = known.simulate(theta[: known.coefficients.size], rng)
    assert isinstance(new, CaptureHistories)
    rate = layout.measurement_rates(problem.groups).like(rows).along(new.codes, TWO)
    new.varying[name] = np.where(rng.random(rate.shape) < rate, at_captures(name, new, Records.of(new)), np.nan)
    return new


def trial_chances(problem: Problem[LatentLayout], theta: Array, row: Array, slot: Array) -> Array:
    """Return the chances that releases are not encountered within their intervals, recaptured, and found dead."""
    layout = problem.layout
    unit = layout.units.of_row[row]
    designs = {**problem.designs, "p": problem.designs["p"].on(layout.cells_until("p", layout.known_stop))}
    by_unit = values_at(problem, designs, theta, np.arange(len(layout.units)), {})
    values = {name: own[slot, unit] for name, own in by_unit.items()}
    surveyed = ~layout.effort.dots[row, slot + 1]
    recaptured = values["phi"] * values["p"] * surveyed
    found = (1 - values["phi"]) * values.get("r", 0.0)
    return np.column_stack([1 - recaptured - found, recaptured, found])


def trials(problem: Problem[LatentLayout], theta: Array, rng: np.random.Generator) -> CaptureHistories:
    """Draw a new outcome for each release that the trinomial likelihood uses.

    Nothing says how the covariate would change, so each release is a row of its own, with the animal's first capture
    (for its age) and the one value.
    """
    layout = problem.layout
    of_row = layout.units.of_row
    animals = animal_rows(layout.data.freq, layout.data.n_occasions)
    animal, slot = np.nonzero(layout.record.trials.T[of_row[animals]])
    rows = animals[animal]
    each = np.arange(len(rows))
    _, recaptured, found = trial_chances(problem, theta, rows, slot).T
    fate = rng.random(len(rows))
    codes = np.where(layout.effort.dots[rows], DOT, ZERO).astype(np.uint8)
    codes[each, layout.records.first[rows]] = ONE
    codes[each, slot] = ONE
    for code, happens in ((ONE, fate < recaptured), (TWO, 1 - fate < found)):
        codes[each[happens], slot[happens] + 1] = code
    recorded = np.full(codes.shape, np.nan)
    recorded[each, slot] = layout.recorded[slot, of_row[rows]]
    return _copies(layout, rows, codes, np.zeros(len(rows), bool), recorded)
