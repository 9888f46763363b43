"""The distributions of individual effects, and the parameters that they add."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError, FormulaError, suggest
from mrstats.common.typing import Array
from mrstats.design.coefficients import Coefficients
from mrstats.design.design import Design
from mrstats.design.formulas.formula import parameter_named
from mrstats.design.links import POSITIVE, REAL
from mrstats.design.terms.factors import locate
from mrstats.estimate.quadrature import Distribution, Effect, Grade, Resolution
from mrstats.mixing import Beta, Classes, Laplace, Normal, StudentT
from mrstats.priors import HalfT
from mrstats.problem.specification import Parameter, name_table

CLASS = "mixture"  # the variable that numbers the latent classes
BY_CLASS = f"0 + {CLASS}"
SHARE = "pi"  # of the animals in each class
LONG_SHARE = f"pi_{CLASS}"  # its name where the family has a pi of its own
NAMED = {"normal": Normal(), "t": StudentT(), "laplace": Laplace(), "beta": Beta()}
# The most information about the linear predictor that one trial can hold, under each link that has no bounds.
TRIAL_INFORMATION = {"logit": 0.25, "probit": 0.64, "cloglog": 0.65, "loglog": 0.65}
SYMMETRIC_LINKS = ("logit", "probit")  # the others have a tail so steep that a lean rule would lose a digit
LONGEST_LEAN_INTERVAL = 2.0  # a higher power of survival has such a tail under any link

OneEffect: TypeAlias = str | int | Distribution
Given: TypeAlias = OneEffect | Mapping[str, OneEffect]


class Source(NamedTuple):
    """One independent distribution, the parameters that it shifts, and its own."""

    distribution: Distribution
    targets: tuple[str, ...]
    parameters: list[str]


class Heterogeneity:
    """The individual effects of a model. Continuous ones are independent; latent classes are shared.

    Parameters
    ----------
    given : str, int, a distribution, or a dict of these by parameter
        Without a dict, the effect is on the first of `targets`.
    parameters : mapping of Parameter
        The family's own.
    targets : sequence of str
        Those that may have an effect.

    Attributes
    ----------
    distributions : dict
        By target.
    classed : tuple of str
        The targets that have latent classes, of which there are `n_classes`.
    parameters : dict of Parameter
        Those that the distributions add: ``sigma_p`` or ``rho_p``, or ``shift_p`` and ``pi``, and so on.
    share : str or None
        The one that is the classes' shares.
    start_values : dict
    finer : bool
        Whether the effects are integrated on twice the usual nodes.
    """

    def __init__(self, given: Given, parameters: Mapping[str, Parameter], targets: Sequence[str]) -> None:
        named = given.items() if isinstance(given, Mapping) else [(targets[0], given)]
        chosen = {parameter_named(name, name_table(parameters)): _distribution(value) for name, value in named}
        if not chosen or chosen.keys() - set(targets):
            raise FormulaError(f"heterogeneity can be on {' or '.join(targets)} in this model, not on {list(chosen)}.")
        self.distributions = {name: chosen[name] for name in targets if name in chosen}
        self.classed = tuple(name for name, own in self.distributions.items() if isinstance(own, Classes))
        counts = {own.n for own in chosen.values() if isinstance(own, Classes)}
        if len(counts) > 1:
            raise FormulaError(f"{' and '.join(self.classed)} share their latent classes, so give them one number.")
        self.n_classes = max(counts, default=1)
        self.parameters: dict[str, Parameter] = {}
        self.start_values: dict[str, float] = {}
        self.share: str | None = None
        self.finer = False
        self._sources: list[Source] = []
        for name, distribution in self.distributions.items():
            if name not in self.classed:
                self._add_continuous(name, distribution)
        if self.classed:
            self._add_classes(LONG_SHARE if SHARE in parameters else SHARE)

    def _short(self, alias: str) -> tuple[str, ...]:
        """Return an alias such as "sigma", unless there are several effects and it would not say which."""
        return (alias,) if len(self.distributions) == 1 else ()

    def _add(self, name: str, parameter: Parameter, start: float) -> str:
        variables = (CLASS,) if parameter.default == BY_CLASS else ()
        self.parameters[name] = replace(parameter, variables=variables, relinkable=False, nuisance=True)
        self.start_values[name] = start
        return name

    def _add_continuous(self, target: str, distribution: Distribution) -> None:
        if isinstance(distribution, Beta):
            own = self._add(f"rho_{target}", Parameter(f"Heterogeneity in {target}", self._short("rho")), 0.1)
        else:
            aliases = (*self._short("sigma"), f"sigma{target}")
            scale = Parameter(f"Scale of the individual effect on {target}", aliases, POSITIVE, prior=HalfT(1.0, 3))
            own = self._add(f"sigma_{target}", scale, 0.6)
        self._sources.append(Source(distribution, (target,), [own]))

    def _add_classes(self, share: str) -> None:
        step = Parameter("Step from the class before", self._short("shift"), REAL, BY_CLASS)
        first, *others = self.classed
        # A prior that keeps the classes in order stops them from swapping their labels within a chain.
        names = [self._add(f"shift_{first}", replace(step, prior=HalfT(1.5, 7)), 1.5)]
        names += [self._add(f"shift_{target}", step, 0.3) for target in others]
        self.share = self._add(share, Parameter("Share of the animals", (LONG_SHARE,), default=BY_CLASS), 0.3)
        self._sources.append(Source(Classes(self.n_classes), self.classed, [*names, share]))

    def effects(self, coefficients: Coefficients) -> list[Effect]:
        """Return the independent effects, in terms of the working coefficients. Any latent classes come last."""
        return [self._effect(source, coefficients) for source in self._sources]

    def _effect(self, source: Source, coefficients: Coefficients) -> Effect:
        for name in source.targets:
            if coefficients.designs[name].link.name not in TRIAL_INFORMATION:
                raise FormulaError(f"An individual effect on {name} needs one of the links {[*TRIAL_INFORMATION]}.")
        rows = [_link_rows(coefficients, name) for name in source.parameters]
        if isinstance(source.distribution, Beta):
            rows.append((_intercept_row(coefficients, source.targets[0]), np.zeros(1)))
        matrix, constant = map(np.concatenate, zip(*rows, strict=True))
        design = coefficients.designs[source.targets[0]]
        trials = len(np.unique(design.cells.occasion))
        sharpness = (trials * TRIAL_INFORMATION[design.link.name]) ** 0.5
        resolution = Resolution(sharpness, Grade.FINER if self.finer else Grade.USUAL)
        adapts = source.distribution == Normal() and _has_gentle_tails(design)
        return Effect(source.distribution, source.targets, matrix, constant, resolution, adapts)

    def class_of(self, labels: pd.DataFrame) -> Array:
        """Return the latent class, from 0, that each row of a table names."""
        classes = locate(pd.Index(np.arange(1, self.n_classes + 1)), np.asarray(labels.get(CLASS, [0])))
        if (classes < 0).any():
            raise DataError(f"The table needs a column {CLASS!r} that holds classes from 1 to {self.n_classes}.")
        return classes

    def describe(self) -> list[str]:
        """Return a line for the head of a summary about each effect."""
        return [
            f"Heterogeneity in {' and '.join(targets)}: {_in_words(distribution)} ({', '.join(names)})"
            for distribution, targets, names in self._sources
        ]


def _distribution(given: OneEffect) -> Distribution:
    """Return the distribution that a value of ``heterogeneity=`` stands for."""
    if isinstance(given, Distribution):
        return given
    if isinstance(given, Integral) and not isinstance(given, bool):
        return Classes(int(given))
    if isinstance(given, str) and given.lower() in NAMED:
        return NAMED[given.lower()]
    raise FormulaError(
        f"heterogeneity must be the name of a distribution, a number of classes or an object from mr.mixing, not "
        f"{given!r}. {suggest(str(given), NAMED)}"
    )


def _in_words(distribution: Distribution) -> str:
    if isinstance(distribution, StudentT):
        return f"t with {distribution.df:g} df"
    if isinstance(distribution, Classes):
        return f"{distribution.n} latent classes"
    return type(distribution).__name__.replace("Normal", "normal").replace("Beta", "logit-beta")


def _has_gentle_tails(design: Design) -> bool:
    """Return whether a lean rule keeps its digits for an effect on this parameter."""
    power = design.cells.power
    return design.link.name in SYMMETRIC_LINKS and (power is None or bool((power <= LONGEST_LEAN_INTERVAL).all()))


def _link_rows(coefficients: Coefficients, name: str) -> tuple[Array, Array]:
    """Return the matrix and the constant that give the slots of a distribution's parameter on its link scale."""
    design = coefficients.designs[name]
    cell = design.index[0]
    fixed = design.held[cell]
    return coefficients.embed(name, design.cell_rows()[cell]), np.where(np.isnan(fixed), 0.0, design.link(fixed))


def _intercept_row(coefficients: Coefficients, name: str) -> Array:
    """Return the first coefficient of a design, which must be the level of its reference cell."""
    design = coefficients.designs[name]
    if design.link.name != "logit" or not design.spans_constant:
        raise FormulaError(f"A logit-beta effect needs the logit link, and an intercept in the formula for {name}.")
    return coefficients.embed(name, design.basis.transform[:1])
