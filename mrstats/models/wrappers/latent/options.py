"""The values of ``latent=``: what is assumed about a covariate where it is missing."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import ClassVar, NamedTuple

import numpy as np

from mrstats.common.errors import DataError, FormulaError
from mrstats.common.limits import MAX_BINS, check_limit
from mrstats.common.typing import Array
from mrstats.design.links import LOGIT, POSITIVE, REAL, Link

START_MARGIN = 1e-9  # keeps the start of eta inside 0 and 1, so that its logit is finite whatever the unit of time
PULL_RANGE = 1e-12, 1 - 2e-16  # of eta, within which the rate of the process is neither 0 nor infinite


class Role(NamedTuple):
    """One parameter of a process, named ``<covariate>_<suffix>``."""

    meaning: str
    link: Link
    formula: str
    start: float
    unit: float = 1.0  # a large change in its linear predictor


class Spread(NamedTuple):
    """The size of a covariate and of its changes, from the recorded values."""

    mean: float
    sd: float
    first_mean: float
    first_sd: float
    drift: float  # the mean change in a unit of time
    noise: float  # the SD of that change


def _as_factor(name: str) -> str:
    if name in ("age", "time", "cohort"):
        return name
    return f"C({name})" if name.isidentifier() else f"C(Q({name!r}))"


@dataclass(frozen=True, kw_only=True)
class Process(ABC):
    """A Markov process in which the next value is normal, with a mean that is linear in this one."""

    by: str | Sequence[str] | None = None
    bins: int | None = None
    bounds: tuple[float, float] | None = None
    _reach: ClassVar[float]  # by how many large moves the default bounds lie beyond the recorded values

    def __post_init__(self) -> None:
        if self.by is not None and not isinstance(self.by, str):
            if not isinstance(self.by, Sequence) or not all(isinstance(name, str) for name in self.by):
                raise FormulaError(f"by must be the name of a factor, such as 'age', or a list, not {self.by!r}.")
            object.__setattr__(self, "by", tuple(self.by))
        if self.bins is not None:
            if not isinstance(self.bins, Integral) or self.bins < 2:
                raise DataError(f"bins must be a whole number of at least 2, not {self.bins!r}.")
            check_limit(self.bins, MAX_BINS, "bins", "Narrow the bounds instead.")
            object.__setattr__(self, "bins", int(self.bins))
        if self.bounds is not None:
            try:
                low, high = map(float, self.bounds)
            except (TypeError, ValueError):
                low = high = np.nan
            if not -np.inf < low < high < np.inf:
                raise DataError(f"bounds must be two finite numbers, the smaller first, not {self.bounds!r}.")
            object.__setattr__(self, "bounds", (low, high))

    @property
    def _classes(self) -> list[str]:
        """The factors of `by`, as a formula writes them."""
        names = [self.by] if isinstance(self.by, str) else self.by or ()
        return [_as_factor(name) for name in names]

    @property
    def _by_class(self) -> str:
        return "0 + " + ":".join(self._classes) if self._classes else "1"

    @abstractmethod
    def _roles(self, spread: Spread, intervals: Array) -> dict[str, Role]:
        """Return the parameters of a move, by suffix."""

    @abstractmethod
    def _move(self, values: Array, interval: Array) -> tuple[Array, Array]:
        """Return the intercept, slope and log SD of moves (3, n), and their Jacobian (3, n_roles, n) by `values`."""


@dataclass(frozen=True, kw_only=True)
class AR1(Process):
    """A covariate that is drawn towards a mean (Michelot et al. 2016), for ``latent={"weight": mr.AR1()}``.

    In a unit of time, ``w`` becomes ``w + eta * (mu - w) + sigma * e``, where ``e`` is standard normal. Other intervals
    follow the Ornstein-Uhlenbeck process that does this. At first capture ``w`` is normal, with the mean ``mu0`` and
    the SD ``sigma0``. These five are parameters of the model, named like ``weight_mu``.

    Parameters
    ----------
    by : str or list of str, optional
        Factors, such as ``"age"``, whose classes each have their own ``mu``, ``eta`` and ``sigma``. A move takes the
        class at its start.
    bins : int, optional
        The number of bins over which missing values are integrated; by default, enough to resolve one move.
    bounds : (float, float), optional
        The range of the bins; by default, well beyond the recorded values.
    """

    _reach: ClassVar[float] = 2.0

    def _roles(self, spread: Spread, intervals: Array) -> dict[str, Role]:
        # A covariate that overshoots its mean, or runs away from it, has no counterpart in continuous time.
        link = REAL if (intervals == 1).all() else LOGIT
        eta = float(np.clip(1 - 0.5 ** (1 / intervals.mean()), START_MARGIN, 1 - START_MARGIN))
        sigma = spread.noise * np.sqrt(intervals.mean() * eta * (2 - eta) / 0.75)
        return {
            "mu": Role("Long-run mean", REAL, self._by_class, spread.mean, spread.sd),
            "eta": Role("Pull towards the mean", link, self._by_class, eta, 0.5 if link is REAL else 1.0),
            "sigma": Role("SD of a move", POSITIVE, self._by_class, sigma),
        }

    def _move(self, values: Array, interval: Array) -> tuple[Array, Array]:
        mu, eta, sigma = values
        jacobian = np.zeros((3, 3, len(mu)))
        if (interval == 1).all():
            pull = eta
            by_eta = 1.0
            widening = 0.0
        else:
            eta = np.clip(eta, *PULL_RANGE)
            rate = np.log1p(-eta)
            pull = -np.expm1(interval * rate)
            one = np.expm1(2 * rate)
            whole = np.expm1(2 * interval * rate)
            by_eta = interval * np.exp((interval - 1) * rate)
            widening = 0.5 * np.log(whole / one)
            jacobian[2, 1] = (1 - eta) / one - by_eta * np.exp(interval * rate) / whole
        jacobian[0, 0] = pull
        jacobian[0, 1] = mu * by_eta
        jacobian[1, 1] = -by_eta
        jacobian[2, 2] = 1 / sigma
        return np.array([mu * pull, 1 - pull, np.log(sigma) + widening]), jacobian


@dataclass(frozen=True, kw_only=True)
class RandomWalk(Process):
    """A covariate that moves by a drift for each interval, plus noise (Bonner and Schwarz 2006), for ``latent=``.

    Over an interval of length ``d``, ``w`` becomes ``w + drift * d + sigma * sqrt(d) * e``, where ``e`` is standard
    normal. At first capture ``w`` is normal, with the mean ``mu0`` and the SD ``sigma0``. These four are parameters of
    the model, named like ``weight_drift``.

    Parameters
    ----------
    by : str or list of str, optional
        Factors whose classes each have their own ``sigma``, and add their own amount to the drift.
    bins, bounds : optional
        As for `AR1`.
    """

    _reach: ClassVar[float] = 5.0

    def _roles(self, spread: Spread, intervals: Array) -> dict[str, Role]:
        drift = "0 + time" + (" + " + "*".join(self._classes) if self._classes else "")
        return {
            "drift": Role("Drift", REAL, drift, spread.drift, spread.noise / np.sqrt(intervals.mean())),
            "sigma": Role("SD of a move", POSITIVE, self._by_class, spread.noise),
        }

    def _move(self, values: Array, interval: Array) -> tuple[Array, Array]:
        drift, sigma = values
        jacobian = np.zeros((3, 2, len(drift)))
        jacobian[0, 0] = interval
        jacobian[2, 1] = 1 / sigma
        return np.array([drift * interval, np.ones(len(drift)), np.log(sigma) + 0.5 * np.log(interval)]), jacobian


@dataclass(frozen=True)
class Trinomial:
    """The conditional likelihood of Catchpole, Morgan and Tavecchia (2008), for ``latent=``.

    It assumes nothing about how the covariate changes. Each release with a recorded value is followed for one
    interval, in which the animal is recaptured, found dead, or neither; the rest of the data are not used.
    """


# Users hold the processes, so their methods are private. The package calls these.


def classes_of(process: Process) -> list[str]:
    """Return the factors of ``by=``, as a formula writes them."""
    return process._classes


def roles_of(process: Process, spread: Spread, intervals: Array) -> dict[str, Role]:
    """Return the parameters of a move, by suffix."""
    return process._roles(spread, intervals)


def move_of(process: Process, values: Array, interval: Array) -> tuple[Array, Array]:
    """Return the intercept, slope and log SD of moves (3, n), and their Jacobian (3, n_roles, n) by `values`."""
    return process._move(values, interval)


def margin_of(process: Process, spread: Spread, interval: float) -> float:
    """Return how far the default bounds lie beyond the recorded values, given the longest interval."""
    return float(process._reach * (spread.noise * np.sqrt(interval) + abs(spread.drift) * interval))
