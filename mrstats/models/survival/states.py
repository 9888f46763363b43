"""Whether an animal was alive, for the models with one live state."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from mrstats.common.typing import Array
from mrstats.data.codes import ZERO
from mrstats.estimate.states import KernelStates
from mrstats.models.parts.chains import SEEN, event_codes, multistate_kernel

if TYPE_CHECKING:
    from mrstats.models.survival.model import SurvivalModel


def survival_states(model: SurvivalModel, theta: Array) -> KernelStates:
    """Return the states alive and dead and, with fidelity, emigrated: alive, but outside the study area for good."""
    units, records = model._units, model._unit_records
    live = ["alive", "emigrated"] if "F" in model._parameters else ["alive"]
    names = ["phi", "p", *["r"] * bool(model._recovery), *["psi"] * (len(live) > 1)]
    codes = event_codes(np.uint8(SEEN) * (model._histories.codes[units.source] > ZERO), records)
    kernel = multistate_kernel(codes, len(live), names, 1)
    stop, clock = records.known_until(model._occasions.n), {"time": model._occasions.labels}
    values = partial(_values, model, theta)
    return KernelStates([*live, "dead"], clock, units.start, stop, kernel, values, model._nodes(theta))


def _values(model: SurvivalModel, theta: Array, units: Array, shifts: Mapping[str, Array]) -> list[Array]:
    own = {
        name: model._designs[name].values(theta[model._coefficients.slices[name]], shifts.get(name, 0.0), units)
        for name in model._designs.keys() & {"phi", "p", "r", "f", "F"}
    }
    phi = own["phi"]
    values = [phi, own.get("p", np.zeros_like(phi))[-len(phi) :]]
    if "f" in own:
        own["r"] = np.minimum(own["f"] / np.maximum(1 - phi, 1e-300), 1.0)
    values += [own["r"]] if "r" in own else []
    if "F" not in own:
        return values
    psi = np.stack([own["F"], 1 - own["F"], np.zeros_like(phi), np.ones_like(phi)], axis=1)
    return [*(v.repeat(2, axis=0) for v in values), psi.reshape(-1, len(units))]
