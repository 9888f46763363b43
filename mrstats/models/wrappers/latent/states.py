"""Whether each animal was alive, and the value of its covariate, given all that was recorded of it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.estimate.states import States


class Lifetimes(States):
    """The states alive and dead, from the chance of being alive at each (unit, occasion).

    A path is an occasion of death, so these chances give each path's probability with the covariate integrated out.
    """

    def __init__(self, alive: Array, labels: Array, start: Array, stop: Array) -> None:
        super().__init__(["alive", "dead"], {"time": labels}, start, stop)
        self.alive = alive

    def probabilities(self) -> Array:
        """Return the probability of each state."""
        return np.stack([self.alive, 1 - self.alive], axis=2)

    def most_likely(self) -> Array:
        """Return the path with the likeliest last occasion alive."""
        last = np.argmin(np.diff(self.alive, append=0.0), axis=1)
        return (np.arange(self.alive.shape[1]) > last[:, None]).astype(int)

    def draw(self, units: Array, rng: np.random.Generator) -> Array:
        """Return a path for each of `units`."""
        return (self.alive[units] <= rng.random((len(units), 1))).astype(int)


def value_table(data: CaptureHistories, unit: Array, labels: Array, recorded: Array, *posterior: Array) -> pd.DataFrame:
    """Return what `Results.latent_values` describes. `unit` is each row's; the arrays are by (occasion, unit)."""
    alive, mean, sd = posterior
    row, time = np.nonzero(~np.isnan(mean.T[unit]) & (unit >= 0)[:, None])
    ids = {} if data.ids is None else {"id": data.ids[row]}
    columns = {"estimate": mean, "sd": sd, "recorded": ~np.isnan(recorded), "alive": alive}
    values = {name: column[time, unit[row]] for name, column in columns.items()}
    return pd.DataFrame({"row": row, **ids, "time": labels[time], **values})
