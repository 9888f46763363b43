"""Priors for ``model.sample(priors=...)`` that scipy.stats does not have."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

__all__ = ["BetaGamma", "HalfT", "OnProbability"]


def _check_positive(prior: object, *names: str) -> None:
    for name in names:
        value = getattr(prior, name)
        if not isinstance(value, Real) or not 0 < float(value) < float("inf"):
            raise ValueError(f"The {name} of {type(prior).__name__} must be a positive number, not {value!r}.")


@dataclass(frozen=True)
class HalfT:
    """The positive half of Student's t distribution, for a standard deviation.

    Parameters
    ----------
    scale : float
        On the scale of the linear predictor. The median is 0.67 to 1 times this.
    df : float
        The degrees of freedom. Fewer make a large value easier to believe; 1 gives the half-Cauchy.
    """

    scale: float
    df: float

    def __post_init__(self) -> None:
        _check_positive(self, "scale", "df")


@dataclass(frozen=True)
class BetaGamma:
    """Probabilities that share a Beta(a, b) distribution, where a and b each have a gamma prior.

    Parameters
    ----------
    shape, rate : float
        Those of the gamma prior. With 3 and 2, a and b have mode 1: a flat distribution.
    by : str or list of str, optional
        Give each level of these variables its own a and b, as in ``by="primary"``.
    """

    shape: float
    rate: float
    _: KW_ONLY
    by: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        _check_positive(self, "shape", "rate")


@dataclass(frozen=True)
class OnProbability:
    """A prior for an intercept, stated for the probability that the intercept stands for.

    Parameters
    ----------
    dist : frozen scipy.stats distribution
        Such as ``scipy.stats.uniform(0.8, 0.2)``, which is flat from 0.8 to 1.
    """

    dist: Any
