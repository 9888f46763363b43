"""The animals of a planned study, as histories that stand in for data."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mrstats.common.errors import DataError
from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.data.codes import ZERO, check_shape


class Distribution(Protocol):
    """That of a continuous covariate, such as ``scipy.stats.norm(20, 2)``."""

    def ppf(self, shares: Array, /) -> Array:
        """Return the quantiles."""


Covariates: TypeAlias = Mapping[str, ArrayLike | Distribution] | pd.DataFrame


def _marked_by_then(marking: Sequence[float] | None, n_starts: int, by_period: bool) -> Array:
    """Return the share of the animals that are marked before each start, and then 1."""
    n_by_default = n_starts if by_period else n_starts - 1
    shares = np.ones(n_by_default) if marking is None else np.asarray(marking, float)
    usable = (shares >= 0).all() and 0 < shares.sum() < np.inf
    if shares.ndim != 1 or len(shares) > n_starts or not usable:
        raise DataError(f"marking must give the relative numbers marked at up to {n_starts} occasions.")
    return np.concatenate([[0.0], np.cumsum(shares) / shares.sum()])


class Animals:
    """Shares out any number of animals between occasions of marking, states and covariates, as evenly as it can.

    Parameters
    ----------
    n_occasions, covariates, marking, states
        As for `Study`.
    later : str
        The codes that the model takes after a first capture.
    varying : collection of str
        The covariates that have a value for each occasion.
    primaries : list of int or None
        The lengths of any primary periods; `marking` is then by period.
    """

    def __init__(
        self,
        n_occasions: int,
        covariates: Covariates | None,
        marking: Sequence[float] | None,
        states: Sequence[str] | None,
        later: str,
        varying: Collection[str],
        primaries: Sequence[int] | None,
    ) -> None:
        check_shape(1, n_occasions)
        self.n_occasions = n_occasions
        self.varying = list(varying)
        self.starts = np.arange(n_occasions) if primaries is None else np.cumsum([0, *primaries[:-1]])
        if primaries is not None and sum(primaries) != n_occasions:
            raise DataError(f"n_occasions must be the sum of primaries, {sum(primaries)}, not {n_occasions}.")
        self.by_then = _marked_by_then(marking, len(self.starts), by_period=primaries is not None)
        if states is not None and (not len(states) or any(len(str(s)) != 1 or str(s) in "0." for s in states)):
            raise DataError(f"states must be a list of single letters or digits other than 0, not {states!r}.")
        self.states = np.frombuffer("".join(map(str, states or "1")).encode(), np.uint8)
        self.later = np.frombuffer(later.encode(), np.uint8) if states is None else np.append(self.states, ZERO)
        self.kinds = pd.DataFrame(index=pd.RangeIndex(1))
        self.distributions = {}
        if isinstance(covariates, Mapping):
            for name, values in covariates.items():
                if hasattr(values, "ppf"):
                    self.distributions[name] = values
                else:
                    self.kinds = self.kinds.merge(pd.Series(values, name=name), how="cross")
        elif covariates is not None:
            self.kinds = pd.DataFrame(covariates).reset_index(drop=True)
        if not len(self.kinds):
            raise DataError("covariates must give at least one value of each.")

    def histories(self, n: int) -> CaptureHistories:
        """Return `n` animals. What follows their first captures is noise, which only shows a model its cells."""
        check_shape(n, self.n_occasions)
        rng = np.random.default_rng(0)
        place = (np.arange(n) + 0.5) / n
        first = self.starts[np.searchsorted(self.by_then, place, side="right") - 1]
        order = rng.permutation(len(self.kinds) * len(self.states))
        kind, state = np.divmod(order[np.arange(n) % len(order)], len(self.states))
        codes = rng.choice(self.later, (n, self.n_occasions)).astype(np.uint8)
        codes[np.arange(self.n_occasions) < first[:, None]] = ZERO
        codes[np.arange(n), first] = self.states[state]
        columns: dict[str, Array] = {name: d.ppf(rng.permutation(place)) for name, d in self.distributions.items()}
        table = self.kinds.iloc[kind].reset_index(drop=True).assign(**columns)
        varying = {name: rng.choice(table.pop(name), codes.shape) for name in self.varying if name in table}
        return CaptureHistories.from_arrays(codes, covariates=table, varying=varying)
