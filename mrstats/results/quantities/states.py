"""Tables of hidden states."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError
from mrstats.common.limits import MAX_STATE_CELLS, check_limit
from mrstats.common.typing import Array
from mrstats.problem.abilities import HasStates
from mrstats.problem.problem import Problem


def state_table(problem: Problem, theta: Array, most_likely: bool) -> pd.DataFrame:
    """Return what `Results.states` describes, or `Results.most_likely_path`."""
    if problem.from_arrays:
        raise DataError("An array does not keep the animals' histories, so it has no states. Fit the histories.")
    family = problem.family.ability(HasStates)
    if family is None:
        raise TypeError(f"{problem.name} has no hidden states.")
    states = family.states(problem, theta)
    unit = problem.units.of_row
    data = problem.histories
    time = np.arange(len(next(iter(states.clock.values()))))
    n_states = len(states.names)
    check_limit(len(unit) * len(time) * n_states, MAX_STATE_CELLS, "states (rows x occasions x states)")
    followed = (time >= states.start[unit, None]) & (time < states.stop[unit, None])
    followed[unit < 0] = False  # rows with no animals
    row, time = np.nonzero(followed)
    columns: dict[str, Array] = {}
    if most_likely:
        state = states.most_likely()[unit[row], time]
    else:
        columns["probability"] = states.probabilities()[unit[row], time].ravel()
        state = np.tile(np.arange(n_states), len(row))
        row = row.repeat(n_states)
        time = time.repeat(n_states)
    ids = {} if data.ids is None else {"id": data.ids[row]}
    clock = {name: labels[time] for name, labels in states.clock.items()}
    return pd.DataFrame(
        {"row": row, **ids, **clock, "state": pd.Categorical.from_codes(state, states.names), **columns}
    )
