"""The distributions that a prior may have, read once into plain numbers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, TypeAlias, TypeGuard

import numpy as np
from scipy import stats

from mrstats.common.errors import FormulaError
from mrstats.common.typing import Array
from mrstats.design.links import Link
from mrstats.priors import BetaGamma, HalfT, OnProbability

# By scipy's name: the compiled family, its shapes (if not scipy's own), and how to describe it.
_KNOWN: dict[str, tuple[str, tuple[float, ...] | None, Callable[..., str]]] = {
    "norm": ("norm", (), lambda loc, scale: f"Normal(mean {loc:.4g}, SD {scale:.4g})"),
    "truncnorm": ("norm", (), lambda a, b, loc, scale: f"Normal(mean {loc:.4g}, SD {scale:.4g})"),
    "halfnorm": ("norm", (), lambda loc, scale: f"half-Normal(scale {scale:.4g})"),
    "t": ("t", None, lambda df, loc, scale: f"t(centre {loc:.4g}, scale {scale:.4g}, df {df:g})"),
    "cauchy": ("t", (1.0,), lambda loc, scale: f"Cauchy(centre {loc:.4g}, scale {scale:.4g})"),
    "halfcauchy": ("t", (1.0,), lambda loc, scale: f"half-Cauchy(scale {scale:.4g})"),
    "logistic": ("logistic", (), lambda loc, scale: f"Logistic(centre {loc:.4g}, scale {scale:.4g})"),
    "laplace": ("laplace", (), lambda loc, scale: f"Laplace(centre {loc:.4g}, scale {scale:.4g})"),
    "uniform": ("beta", (1.0, 1.0), lambda loc, scale: f"Uniform({loc:.4g}, {loc + scale:.4g})"),
    "beta": ("beta", None, lambda a, b, loc, scale: f"Beta({a:.4g}, {b:.4g})"),
    "gamma": ("gamma", None, lambda a, loc, scale: f"Gamma(shape {a:.4g}, rate {1 / scale:.4g})"),
    "expon": ("gamma", (1.0,), lambda loc, scale: f"Exponential(mean {scale:.4g})"),
    "invgamma": ("invgamma", None, lambda a, loc, scale: f"inverse-Gamma(shape {a:.4g}, scale {scale:.4g})"),
    "lognorm": ("lognorm", None, lambda s, loc, scale: f"log-Normal(median {scale:.4g}, log SD {s:.4g})"),
    "loguniform": ("loguniform", None, lambda a, b, loc, scale: f"log-Uniform({a * scale:.4g}, {b * scale:.4g})"),
}


class Frozen(Protocol):
    """A distribution of scipy.stats with its numbers, such as ``stats.beta(2, 1)``."""

    dist: stats.rv_continuous
    args: tuple[float, ...]
    kwds: dict[str, float]

    def support(self) -> tuple[float, float]:
        """Return the ends of its range."""


Prior: TypeAlias = Frozen | HalfT | BetaGamma | OnProbability  # a value of the user's ``priors=``


def _scipy_name(prior: object) -> str | None:
    return getattr(getattr(prior, "dist", None), "name", None)


def _is_known(prior: object) -> TypeGuard[Frozen]:
    return _scipy_name(prior) in _KNOWN and hasattr(prior, "kwds")


@dataclass(frozen=True)
class Distribution:
    """A family of scipy.stats, cut to the range from `low` to `high`."""

    family: str
    shapes: tuple[float, ...]
    loc: float
    scale: float
    low: float
    high: float
    text: str

    @classmethod
    def of(cls, prior: object, key: str = "") -> Distribution:
        """Read a frozen distribution of scipy.stats, or a HalfT; `key` names it in an error."""
        if isinstance(prior, Distribution):
            return prior
        if isinstance(prior, HalfT):
            text = f"half-t(scale {prior.scale:.3g}, df {prior.df:g})"
            return cls("t", (float(prior.df),), 0.0, float(prior.scale), 0.0, np.inf, text)
        if not _is_known(prior):
            found_instead = _scipy_name(prior) or type(prior).__name__
            raise FormulaError(
                f"The prior for {key} cannot be {found_instead}. Give mr.priors.HalfT(scale, df) or a "
                f"distribution with its numbers, such as scipy.stats.beta(2, 1), from: {', '.join(_KNOWN)}."
            )
        name = prior.dist.name
        order = [*(prior.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
        given = {"loc": 0.0, "scale": 1.0} | dict(zip(order, prior.args, strict=False)) | prior.kwds
        if any(np.ndim(value) for value in given.values()):
            raise FormulaError(f"The prior for {key} must have single numbers as its arguments, not arrays.")
        *own, loc, scale = (float(given[argument]) for argument in order)
        family, shapes, describe = _KNOWN[name]
        shapes = tuple(own) if shapes is None else shapes
        with np.errstate(invalid="ignore"):
            low, high = map(float, prior.support())
        if not low < high or not np.isfinite([*shapes, loc, scale]).all():
            raise FormulaError(f"The prior for {key} is not a proper distribution: scipy.stats.{name} with {given}.")
        found = cls(family, shapes, loc, scale, low, high, describe(*own, loc, scale))
        shifted = loc != 0 and np.isfinite(low) and name != "uniform"
        stretched = name == "beta" and scale != 1
        if shifted or stretched or name == "truncnorm":
            return found._cut(low, high)
        return found

    def _cut(self, low: float, high: float) -> Distribution:
        """Return the distribution on this range, with a text that shows it."""
        uncut = self.text.partition(" on (")[0]
        return replace(self, low=low, high=high, text=f"{uncut} on ({low:.4g}, {high:.4g})")

    def within(self, link: Link, key: str) -> Distribution:
        """Return the distribution cut to the range of `link`."""
        low = max(self.low, link.low)
        high = min(self.high, link.high)
        if not low < high:
            raise FormulaError(f"The prior for {key}, {self.text}, allows no value from {link.low:g} to {link.high:g}.")
        return self if (low, high) == (self.low, self.high) else self._cut(low, high)

    def less(self, amount: float) -> Distribution:
        """Return the distribution of the variable minus `amount`."""
        return replace(self, loc=self.loc - amount, low=self.low - amount, high=self.high - amount)

    def quantiles(self, levels: list[float]) -> Array:
        """Return the quantiles at `levels`."""
        family = getattr(stats, self.family)
        arguments = (*self.shapes, self.loc, self.scale)
        below, above = family.cdf([self.low, self.high], *arguments)
        return np.clip(family.ppf(below + (above - below) * np.array(levels), *arguments), self.low, self.high)


def normal(mean: float, sd: float) -> Distribution:
    """Return a normal distribution."""
    return Distribution("norm", (), mean, sd, -np.inf, np.inf, _KNOWN["norm"][2](mean, sd))


def lognormal(median: float, log_sd: float) -> Distribution:
    """Return a log-normal distribution."""
    return Distribution("lognorm", (log_sd,), 0.0, median, 0.0, np.inf, _KNOWN["lognorm"][2](log_sd, 0.0, median))


def uniform(low: float, high: float) -> Distribution:
    """Return a uniform distribution."""
    return Distribution("beta", (1.0, 1.0), low, high - low, low, high, _KNOWN["uniform"][2](low, high - low))
