"""New data from a model with a latent covariate."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.data.codes import DOT, ONE, TWO, ZERO
from mrstats.data.simulate import animal_rows
from mrstats.models.latent.covariate import Covariate, at_captures
from mrstats.problem.fieldwork.losses import Captures, Rates
from mrstats.problem.fieldwork.records import Records

if TYPE_CHECKING:
    from mrstats.models.latent.model import WithLatent


def _copies(model: WithLatent, rows: Array, codes: Array, lost: Array, name: str, values: Array) -> CaptureHistories:
    """Return one animal for each of the data's `rows`, with these histories and these values of the covariate."""
    data = model._histories
    searched = model._effort().searched[rows]
    copies = model._like_rows(rows, codes, lost=lost, coding=data.coding, searched_dead=searched)
    copies.varying[name] = values
    return copies


def _measurement_rates(model: WithLatent, name: str) -> Rates:
    """Return the chance that the covariate is recorded at a capture."""
    data, records, groups = model._histories, model._records, model._groups_in_use()
    key = f"measurements by {groups}"
    if key not in model._shared:
        recorded = ~np.isnan(at_captures(name, data, records))
        model._shared[key] = Rates.of(Captures.of(data, records, recorded), groups)
    return model._shared[key]


def histories(model: WithLatent, covariate: Covariate, theta: Array, rng: np.random.Generator) -> CaptureHistories:
    """Draw each animal's covariate at every occasion, then its history, and then hide what would not be recorded.

    A value is recorded as often as it was in the data at that occasion, in that group, for new or for marked animals.
    """
    assert covariate.process is not None
    data, name, intervals = model._histories, covariate.name, model._occasions.intervals
    rows = animal_rows(data.freq, data.n_occasions)
    unit, first = model._units.of_row[rows], model._records.first[rows]
    end, slices = np.full(len(model._units), data.n_occasions - 1), model._coefficients.slices
    designs = {role: model._designs[role].on(model._cells_until(role, end)) for role in covariate.roles}
    values = {role: design.values(theta[slices[role]]) for role, design in designs.items()}
    path = np.tile(rng.normal(*(values[role][first, unit] for role in covariate.initial)), (data.n_occasions, 1))
    for t, interval in enumerate(intervals):
        marked = np.flatnonzero(first <= t)
        own = np.array([values[role][t, unit[marked]] for role in covariate.moves])
        intercept, slope, log_sd = covariate.process._move(own, np.full(len(marked), interval))[0]
        path[t + 1, marked] = rng.normal(intercept + slope * path[t, marked], np.exp(log_sd))
    known = model._known_covariate(_copies(model, rows, data.codes[rows], data.lost[rows], name, path.T))
    new = known._simulate(theta[: known._coefficients.size], rng)
    rate = _measurement_rates(model, name).like(rows).along(new.codes, TWO)
    new.varying[name] = np.where(rng.random(rate.shape) < rate, at_captures(name, new, Records.of(new)), np.nan)
    return new


def trial_chances(model: WithLatent, theta: Array, row: Array, slot: Array) -> Array:
    """Return the chances that releases are not encountered within their intervals, recaptured, and found dead."""
    unit, slices = model._units.of_row[row], model._coefficients.slices
    designs = model._designs | {"p": model._designs["p"].on(model._cells_until("p", model._known_stop()))}
    values = {name: design.values(theta[slices[name]])[slot, unit] for name, design in designs.items()}
    surveyed = ~model._effort().dots[row, slot + 1]
    recaptured = values["phi"] * values["p"] * surveyed
    found = (1 - values["phi"]) * values.get("r", 0.0)
    return np.column_stack([1 - recaptured - found, recaptured, found])


def trials(model: WithLatent, covariate: Covariate, theta: Array, rng: np.random.Generator) -> CaptureHistories:
    """Draw a new outcome for each release that the trinomial likelihood uses.

    Nothing says how the covariate would change, so each release is a row of its own, with the animal's first capture
    (for its age) and the one value.
    """
    data, of_row = model._histories, model._units.of_row
    animals = animal_rows(data.freq, data.n_occasions)
    animal, slot = np.nonzero(model._latent_histories().trials.T[of_row[animals]])
    rows, each = animals[animal], np.arange(len(animal))
    unit = of_row[rows]
    _, recaptured, found = trial_chances(model, theta, rows, slot).T
    fate = rng.random(len(rows))
    codes = np.where(model._effort().dots[rows], DOT, ZERO).astype(np.uint8)
    codes[each, model._records.first[rows]] = codes[each, slot] = ONE
    for code, happens in ((ONE, fate < recaptured), (TWO, 1 - fate < found)):
        codes[each[happens], slot[happens] + 1] = code
    recorded = np.full(codes.shape, np.nan)
    recorded[each, slot] = model._recorded()[slot, unit]
    return _copies(model, rows, codes, np.zeros(len(rows), bool), covariate.name, recorded)
