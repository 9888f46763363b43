"""New encounters of the same releases, for the models with one live state."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from mrstats.common.typing import Array
from mrstats.data.codes import DOT, TWO, ZERO
from mrstats.data.simulate import animal_rows, draw_histories
from mrstats.models.parts.marking import either_way, marking_in_use
from mrstats.models.survival.layout import SurvivalLayout
from mrstats.problem.effects import draw_animals, values_at
from mrstats.problem.fieldwork.arrays import ArrayHistories
from mrstats.problem.fieldwork.losses import remove_losses
from mrstats.problem.problem import Problem
from mrstats.problem.setup import Dataset
from mrstats.problem.simulation import lifelong_designs, like_rows


def simulate(problem: Problem[SurvivalLayout], theta: Array, rng: np.random.Generator) -> Dataset:
    """Return new histories, or new arrays."""
    layout = problem.layout
    data = layout.data
    remembers = "prev" in marking_in_use(layout.spec)
    cells = {name: layout.cells_until(name, layout.study_end) for name in layout.names}
    if remembers:
        cells["p"] = either_way(cells["p"])
    designs = lifelong_designs(problem, cells)
    if isinstance(data, ArrayHistories):
        values = values_at(problem, designs, theta, layout.units.of_row, {})
        phi, p, found = _chances(values)
        return data.redrawn(phi, p, found, values.get("F", np.ones_like(phi)), rng)
    rows = animal_rows(data.freq, data.n_occasions)
    animals = draw_animals(problem, theta, layout.units.of_row[rows], rng)
    values = values_at(problem, designs, theta, animals.units, animals.shifts)
    phi, p, found = _chances(values)
    p_again = p[1::2] if remembers else None
    p_new = p[0::2] if remembers else p
    dots = layout.effort.dots[rows]
    searched = layout.effort.searched[rows]
    first = layout.records.first[rows]
    codes = draw_histories(first, animals.column, phi, p_new, found, rng, dots, searched, p_again, values.get("F"))
    lost = remove_losses(codes, np.where(dots, DOT, ZERO), problem.loss_rates.like(rows), rng, TWO)
    return like_rows(data, rows, codes, lost=lost, coding=data.coding, searched_dead=searched)


def _chances(values: Mapping[str, Array]) -> tuple[Array, Array, Array]:
    """Return the chances of surviving an interval, of then being caught, and of dying in it and being found."""
    phi = values["phi"]
    found = values["f"] if "f" in values else (1 - phi) * values.get("r", 0.0)
    return phi, values.get("p", np.zeros_like(phi)), found
