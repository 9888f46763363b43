"""Distributions of an animal's own effect on the link scale, for the option ``heterogeneity=``.

The strings ``"normal"``, ``"t"``, ``"laplace"`` and ``"beta"``, and a number of classes, are shorthand for these.
A continuous distribution is integrated on as many nodes as its spread and the length of the histories call for, and
each fit checks the result on twice as many.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass, field
from functools import lru_cache
from numbers import Integral, Real

import numpy as np
from scipy import special

from mrstats.common.errors import FormulaError
from mrstats.common.floats import LARGEST_EXPONENT
from mrstats.common.limits import MAX_CLASSES, MAX_NODES
from mrstats.common.typing import Array
from mrstats.estimate.quadrature import Distribution, Grade, Resolution, Rule

__all__ = ["Beta", "Classes", "Laplace", "Normal", "StudentT"]

_MOST_CHOSEN = 401  # nodes, unless the user asks for more
_NARROW = 0.02  # a normal effect that moves a log-probability by less needs three nodes: their error is its 6th power
_NORMAL_REACH = 7.2  # standard deviations, beyond which lies under 1e-12 of the mass
_COARSE_SHARE = 0.6  # of the usual nodes: the digits that an even rule gets right go with its square
_BEND = 1.0  # the sharpness that the link itself amounts to, which even a single trial has to resolve
_MOST_LEAN = 150  # nodes; the outer weights of a Gauss-Hermite rule with many more than twice these underflow
# For a lean normal rule of each grade: its nodes as a multiple of the usual ones, and its reach in standard deviations.
_LEAN = {Grade.COARSE: (0.34, 4.6), Grade.USUAL: (1.0, 7.6), Grade.FINER: (2.0, 9.4)}
_LARGEST_LOG_SIGMA = 30.0  # so that no node overflows
_LARGEST_BETA_LOGIT = 25.0  # in size, of rho and of the mean, so that a and b are finite and above 0
_LARGEST_NEAR_EFFECT = 30.0  # in size; beyond it a plain difference of logs loses no precision


def _check_count(name: str, value: object, low: int, high: int) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or not low <= int(value) <= high:
        raise FormulaError(f"{name} must be a whole number from {low} to {high}, not {value!r}.")


def _normalised(log_weight: Array) -> Array:
    log_weight = log_weight - log_weight.max()
    return log_weight - math.log(np.exp(log_weight).sum())


@dataclass(frozen=True)
class _Continuous(Distribution):
    nodes: int | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.nodes is not None:
            _check_count("nodes", self.nodes, 3, MAX_NODES)

    def _count(self, needed: float, grade: Grade) -> tuple[int, float]:
        """Return the number of nodes, and a factor by which spare ones widen their range."""
        share = _COARSE_SHARE if grade is Grade.COARSE else 1.0
        chosen = 4 * math.ceil(share * min(needed, _MOST_CHOSEN - 1) / 4) + 1
        n = max(chosen, int(share * (self.nodes or 0))) * (2 if grade is Grade.FINER else 1) | 1
        return n, min((n / chosen) ** 0.3, 2.0)


@dataclass(frozen=True)
class _Scaled(_Continuous):
    """An effect ``sigma * z``, where z has a standard distribution."""

    @abstractmethod
    def _needed(self, sigma: float, sharpness: float) -> float:
        """Return how many nodes give each history's probability to about eight digits."""

    @abstractmethod
    def _standard(self, n: int, widen: float) -> tuple[Array, Array]:
        """Return about `n` values of z and their log-weights."""

    def _rule(self, values: Array, resolution: Resolution) -> Rule:
        sigma = math.exp(min(values[0], _LARGEST_LOG_SIGMA))
        z, log_mass = self._unscaled(sigma, resolution)
        nodes = sigma * z
        return Rule(nodes, log_mass, nodes[:, :, None])

    def _unscaled(self, sigma: float, resolution: Resolution) -> tuple[Array, Array]:
        """Return a column of values of z, and their log-masses."""
        needed = self._needed(sigma, resolution.sharpness)
        return _standard_rule(self, *self._count(needed, resolution.grade))


@lru_cache(maxsize=256)
def _standard_rule(distribution: _Scaled, n: int, widen: float) -> tuple[Array, Array]:
    z, log_weight = distribution._standard(n, widen)
    return z[:, None], _normalised(log_weight)


@dataclass(frozen=True)
class Normal(_Scaled):
    """A normal effect with mean 0 and standard deviation ``sigma``.

    Parameters
    ----------
    nodes : int, optional
        The least number of quadrature nodes. Give it if a fit warns that its integral is not accurate.
    """

    def _needed(self, sigma: float, sharpness: float) -> float:
        return 16 * math.hypot(1, sigma * sharpness)

    def _standard(self, n: int, widen: float) -> tuple[Array, Array]:
        # Evenly spaced nodes beat plain Gauss-Hermite's once a history is more informative than the distribution.
        z = np.linspace(-_NORMAL_REACH * widen, _NORMAL_REACH * widen, n)
        return z, -0.5 * z * z

    def _unscaled(self, sigma: float, resolution: Resolution) -> tuple[Array, Array]:
        sharpness, grade, lean = resolution
        if self.nodes is not None:
            return super()._unscaled(sigma, resolution)
        if lean:
            needed = _lean_count(sigma, sharpness)
            if needed > _MOST_LEAN:
                return super()._unscaled(sigma, Resolution(math.hypot(sharpness, _BEND), grade))
            multiple, reach = _LEAN[grade]
            return _hermite_rule(max(3, math.ceil(multiple * needed)), reach)
        if grade is not Grade.FINER and sigma * max(sharpness, 1.0) < _NARROW:
            return _hermite_rule(3, _NORMAL_REACH)
        return super()._unscaled(sigma, resolution)


def _lean_count(sigma: float, sharpness: float) -> float:
    """Return how many nodes of `_hermite_rule` give each history's probability to eight digits.

    The constants are fitted to the worst of the binomial histories, logit and probit. One part serves a history that
    pulls the posterior to one side, and the other one that narrows it, or the bend of the link itself.
    """
    pull = 4 * sigma * sharpness**2  # the steepest that a log-probability can be in z
    for_pull = min(3 + 4 * math.sqrt(pull) + 2.7 * pull, 19.0)
    for_width = 12.8 * sigma * math.hypot(sharpness, _BEND)
    return math.hypot(for_pull, for_width)


@lru_cache(maxsize=256)
def _hermite_rule(n: int, reach: float) -> tuple[Array, Array]:
    """Return the Gauss-Hermite rule, drawn in to `reach` if it goes further, so that more nodes lie closer together."""
    x, weight = special.roots_hermitenorm(n)
    z = x * min(1.0, reach / x[-1])
    return z[:, None], _normalised(np.log(weight) + 0.5 * (x * x - z * z))


@dataclass(frozen=True)
class StudentT(_Scaled):
    """An effect ``sigma * z``, where z has Student's t distribution.

    Parameters
    ----------
    df : float
        The degrees of freedom, at least 1. They are not estimated.
    nodes : int, optional
        As for `Normal`.
    """

    df: float = 3.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.df, Real) and 1 <= self.df < np.inf):
            raise FormulaError(f"df must be a finite number of at least 1, not {self.df!r}.")

    @property
    def _reach(self) -> float:
        return math.asinh(min(-special.stdtrit(self.df, 1e-12), 2000.0))

    def _needed(self, sigma: float, sharpness: float) -> float:
        return 2 * self._reach * max(4.0, sharpness * math.hypot(sigma, 3.0))

    def _standard(self, n: int, widen: float) -> tuple[Array, Array]:
        u, step = np.linspace(-self._reach * widen, self._reach * widen, n, retstep=True)
        z = np.sinh(u)
        log_weight = np.log(np.cosh(u)) - (self.df + 1) / 2 * np.log1p(z * z / self.df)
        # The tails fall geometrically in u, and so far out every probability is 0 or 1: the end nodes stand for them.
        log_weight[[0, -1]] -= math.log(-math.expm1(-self.df * step))
        return z, log_weight


@dataclass(frozen=True)
class Laplace(_Scaled):
    """An effect ``sigma * z``, where z has the density ``exp(-|z|) / 2``.

    Parameters
    ----------
    nodes : int, optional
        As for `Normal`.
    """

    def _needed(self, sigma: float, sharpness: float) -> float:
        return 40 + 28 * sharpness * math.sqrt(sigma)

    def _standard(self, n: int, widen: float) -> tuple[Array, Array]:
        # Gauss-Legendre in the root of |z|, on each side of the kink.
        x, weight = special.roots_legendre(n // 2)
        z = 25 * widen * ((x + 1) / 2) ** 2
        log_weight = np.log(weight * (x + 1)) - z
        return np.concatenate([-z[::-1], z]), np.concatenate([log_weight[::-1], log_weight])


@dataclass(frozen=True)
class Beta(_Continuous):
    """A logit-beta effect: where every other term is 0, the probability has a Beta(a, b) distribution.

    The formula's intercept is the logit of its mean, ``a / (a + b)``, and ``rho`` is ``1 / (a + b + 1)``.

    Parameters
    ----------
    nodes : int, optional
        As for `Normal`.
    """

    def _rule(self, values: Array, resolution: Resolution) -> Rule:
        logit_rho, level = np.clip(values, -_LARGEST_BETA_LOGIT, _LARGEST_BETA_LOGIT)
        mean = special.expit(level)
        size = math.exp(-logit_rho)
        a = size * mean
        b = size * special.expit(-level)
        scale = math.sqrt(1 / (a + 1) + 1 / (b + 1))
        reach = math.ceil(math.asinh(10 + 25 / (min(a, b) * scale)))
        # The gradient is only as exact as the integral, so no search could use a coarse rule.
        grade = Grade.USUAL if resolution.grade is Grade.COARSE else resolution.grade
        n, widen = self._count(2 * reach * max(5.0, 2.5 * resolution.sharpness * scale), grade)
        u = np.linspace(-reach * widen, reach * widen, n)
        x = math.log((a + 1) / (b + 1)) + scale * np.sinh(u)
        # The logs of B and 1 - B, less those of their means, in a form that keeps its precision as rho goes to 0.
        effect = x - level
        near = np.clip(effect, -_LARGEST_NEAR_EFFECT, _LARGEST_NEAR_EFFECT)
        log_rest = -np.where(
            effect == near,
            np.log1p(mean * np.expm1(near)),
            np.logaddexp(0, x) - np.logaddexp(0, level),
        )
        density = a * effect + size * log_rest
        log_mass = _normalised(density + np.log(np.cosh(u)))
        # The integral does not depend on where its nodes lie, so they are held still on the scale of logit B.
        score = np.column_stack([-density, a * b / size * effect])
        nodes_slope = np.broadcast_to([0.0, -1.0], (n, 1, 2))
        return Rule(effect[:, None], log_mass, nodes_slope, score - np.exp(log_mass) @ score)


@dataclass(frozen=True)
class Classes(Distribution):
    """Latent classes (Pledger's finite mixture), which hold the shares ``pi`` of the animals.

    The formula describes class 1, and ``shift`` is the step on the link scale from each class to the next.

    Parameters
    ----------
    n : int
        The number of classes.
    """

    n: int = 2

    def __post_init__(self) -> None:
        _check_count("The number of classes", self.n, 2, MAX_CLASSES)

    def _rule(self, values: Array, resolution: Resolution) -> Rule:
        nodes_slope, odds_slope = _class_slopes(int(self.n), len(values))
        values = np.clip(values, -LARGEST_EXPONENT, LARGEST_EXPONENT)
        log_mass = _normalised(odds_slope @ values)
        return Rule(nodes_slope @ values, log_mass, nodes_slope, odds_slope - np.exp(log_mass) @ odds_slope)


@lru_cache(maxsize=32)
def _class_slopes(n: int, size: int) -> tuple[Array, Array]:
    """Return the maps to nodes and to log-odds from the steps of each target, followed by the log-odds."""
    picks = np.eye(size).reshape(-1, n - 1, size)
    picks = np.concatenate([np.zeros((len(picks), 1, size)), picks], axis=1)
    return np.ascontiguousarray(picks[:-1].cumsum(axis=1).transpose(1, 0, 2)), picks[-1]
