"""Design variables for what a capture does to an animal: `prev` (trap dependence) and `new` (transience)."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from mrstats.common.typing import Array
from mrstats.data.codes import ZERO
from mrstats.design.cells import Cells
from mrstats.design.units import Units, Variable
from mrstats.problem.screen import Holds
from mrstats.problem.specification import Parameter, Specification

MARKING_VARIABLES = ("prev", "new")
MARKING_HOLDS = dict.fromkeys(MARKING_VARIABLES, Holds.NUMBERS)
NO_YES = np.array([0, 1])


def marking_in_use(spec: Specification) -> set[str]:
    """Return those of `prev` and `new` that the formulas use as built-in variables."""
    return spec.variables & set(MARKING_VARIABLES) & set(spec.design_variables)


def with_marking_variables(parameters: Mapping[str, Parameter], variables: Sequence[str]) -> dict[str, Parameter]:
    """Return the parameters with `prev` kept for p, and `new` for those that describe an interval."""
    found = {}
    for name, parameter in parameters.items():
        barred = "new" if name == "p" else "prev"
        found[name] = replace(parameter, variables=tuple(v for v in variables if v != barred))
    return found


def marking_keys(codes: Array, first: Array, names: Collection[str]) -> list[Array]:
    """Return what must be equal within a stratum if the variables `names` are used."""
    keys = []
    if "prev" in names:
        keys.append(codes[:, :-1] > ZERO)
    if "new" in names:
        keys.append(first)
    return keys


def marking_variables(units: Units, first: Array, names: Collection[str]) -> dict[str, Variable]:
    """Return those of `prev` and `new` that are among `names`, for each stratum and interval."""
    found = {}
    if "prev" in names:
        found["prev"] = units.data.codes[units.leaders, :-1] > ZERO
    if "new" in names:
        found["new"] = first[units.leaders, None] == np.arange(units.data.n_occasions - 1)
    return {name: Variable(values.astype(np.intp), NO_YES, False) for name, values in found.items()}


def either_way(cells: Cells) -> Cells:
    """Return the cells with each slot twice: for an animal missed at the occasion before, and for one caught."""
    slot = np.repeat(np.arange(cells.n_slots), 2)
    discrete = {
        name: v if v.codes.shape[1] == 1 else v._replace(codes=v.codes[:, slot]) for name, v in cells.discrete.items()
    }
    return replace(
        cells,
        occasion=cells.occasion[slot],
        start=2 * cells.start,
        stop=2 * cells.stop,
        discrete=discrete | {"prev": Variable(np.tile(NO_YES, (1, cells.n_slots)), NO_YES, False)},
        continuous={name: v if v.ndim == 1 else v[slot] for name, v in cells.continuous.items()},
        unsurveyed=None if cells.unsurveyed is None else cells.unsurveyed[:, slot],
    )
