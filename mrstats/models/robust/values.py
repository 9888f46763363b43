"""The probabilities on the edges of a robust design's trellis, for its hidden states and its simulators."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from mrstats.common.typing import Array
from mrstats.design.design import Design
from mrstats.models.robust.chain import recruits_inside
from mrstats.models.robust.layout import RobustLayout
from mrstats.problem.effects import Shifts, values_at
from mrstats.problem.problem import Problem
from mrstats.problem.simulation import lifelong_designs


def trellis_values(
    problem: Problem[RobustLayout], designs: Mapping[str, Design], theta: Array, units: Array, shifts: Shifts
) -> dict[str, Array]:
    """Return the parameters of the trellis, each of shape (n_slots, len(units))."""
    layout = problem.layout
    in_use = {name: design for name, design in designs.items() if name in layout.sources.values()}
    own = values_at(problem, in_use, theta, units, shifts)
    values = {}
    for name, source in layout.sources.items():
        shape = (layout.chain.n_slots[name], len(units))
        values[name] = own[source] if isinstance(source, str) else np.full(shape, source)
    if layout.chain.lead_in:
        one_step = layout.choices.recruitment == "one-step-back"
        values["inside"] = recruits_inside(values["gamma2"], values["gamma1"], one_step)
    return values


def designs_beyond_losses(problem: Problem[RobustLayout]) -> Mapping[str, Design]:
    """Return the designs on cells that go on to the last period, since a simulated animal may not be lost."""
    layout = problem.layout
    if not layout.losses.exist:
        return problem.designs
    end = np.full(len(layout.units), layout.occasions.n_primaries - 1)
    cells = {name: layout.cells_until(name, end) for name in layout.sources.values() if isinstance(name, str)}
    return lifelong_designs(problem, cells, "beyond a loss on capture")
