"""Whether an animal was alive, for the models with one live state."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from mrstats.common.floats import TINY
from mrstats.common.typing import Array
from mrstats.data.codes import ZERO
from mrstats.estimate.states import KernelStates
from mrstats.models.parts.chains import SEEN, event_codes, multistate_kernel
from mrstats.problem.effects import Event, Shifts, nodes_given, values_at
from mrstats.problem.problem import Problem


def survival_states(problem: Problem, own: Sequence[str], histories: Event, theta: Array) -> KernelStates:
    """Return the states alive and dead and, with fidelity, emigrated: alive, but outside the study area for good.

    `own` has phi and whichever the family has of p, r, f and F.
    """
    layout = problem.layout
    units = layout.units
    records = layout.unit_records
    live = ["alive"]
    names = ["phi", "p"]
    if "r" in own or "f" in own:
        names.append("r")
    if "F" in own:
        live.append("emigrated")
        names.append("psi")
    codes = event_codes(np.uint8(SEEN) * (layout.data.codes[units.source] > ZERO), records)
    kernel = multistate_kernel(codes, len(live), names, 1)
    stop = records.known_until(layout.occasions.n)
    clock = {"time": layout.occasions.labels}
    nodes = nodes_given(problem, histories, theta)
    values = partial(_values, problem, own, theta)
    return KernelStates([*live, "dead"], clock, units.start, stop, kernel, values, nodes)


def _values(problem: Problem, names: Sequence[str], theta: Array, units: Array, shifts: Shifts) -> list[Array]:
    designs = {name: problem.designs[name] for name in names}
    own = values_at(problem, designs, theta, units, shifts)
    phi = own["phi"]
    p = own.get("p", np.zeros_like(phi))
    values = [phi, p[-len(phi) :]]  # a model of first captures has p at the first occasion too
    if "f" in own:
        values.append(np.minimum(own["f"] / np.maximum(1 - phi, TINY), 1.0))
    elif "r" in own:
        values.append(own["r"])
    if "F" not in own:
        return values
    psi = np.stack([own["F"], 1 - own["F"], np.zeros_like(phi), np.ones_like(phi)], axis=1)
    return [*(v.repeat(2, axis=0) for v in values), psi.reshape(-1, len(units))]
