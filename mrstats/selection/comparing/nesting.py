"""Whether one model is a special case of another.

The smaller model is given arbitrary coefficients. It is nested if the larger can then match its value of every
parameter in every cell, or can do so in the limit, and if the two put those values together in the same way.
"""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError, FormulaError
from mrstats.common.typing import Array
from mrstats.design.links import REAL
from mrstats.design.quantity import LinearQuantity, Quantity
from mrstats.design.terms.encoding import Curve
from mrstats.design.units import distinct
from mrstats.estimate.fitting.constraints import in_range
from mrstats.mixing import Beta, Classes
from mrstats.models.closed.family import ClosedPopulation
from mrstats.models.entry.pradel import FORMS
from mrstats.models.multistate.family import state_codes
from mrstats.models.robust.family import Robust
from mrstats.models.wrappers.latent.family import latent_covariate
from mrstats.problem.heterogeneity import CLASS
from mrstats.problem.problem import Problem
from mrstats.problem.quantities import linear_quantity
from mrstats.results.coefficients import findings_of
from mrstats.results.fitted import Results
from mrstats.selection.compare import check_comparable
from mrstats.selection.comparing.matching import Target, can_match
from mrstats.selection.comparing.reading import STATES, Reading, laid_out_for, stand_in
from mrstats.selection.searching.ledger import SAME_EDF, WORSE

MOST_CELLS = 5000  # of those that differ only in continuous covariates, a sample this large is checked
SPREAD = 0.3  # of the arbitrary coefficients: enough for two links to part, and too little to reach a boundary
GAMMAS = ("gamma2", "gamma1")
RECOVERIES = {"r": "f", "f": "r"}


class _NotNestedError(Exception):
    """Carries the cause."""


def smaller_first(first: Results, second: Results) -> tuple[Results, Results]:
    """Return two fits with the one that is nested in the other first, or refuse them.

    With penalised terms, the smaller model may be the one with the higher edf. And if the larger has some of its terms
    only under a penalty, it is fitted again with those terms free.
    """
    check_comparable([first, second], ["the first", "the second"])
    small, large = sorted([first, second], key=lambda fit: fit.edf)
    if _penalised(small, large) and why_not_nested(small.problem, large.problem):
        if not why_not_nested(large.problem, small.problem):
            small, large = large, small
        elif (freed := _with_terms_of(small, large)) is not None:
            large = freed
        elif (freed := _with_terms_of(large, small)) is not None:
            small = large
            large = freed
    check_nested([small, large], ["smaller model", "larger model"])
    return small, large


def _with_terms_of(small: Results, large: Results) -> Results | None:
    """Return `large` with the terms of `small` beside the penalised ones that span them; None if there are none such.

    So ``flood`` is tested against ``flood + re(time)``, in which the effect of the flood is not shrunk.
    """
    problem = large.problem
    if not large.converged or why_not_nested(small.problem, problem, unshrunk=True):
        return None
    formulas = []
    for name, design in problem.designs.items():
        own = small.problem.designs.get(name, design)
        further_kinds = {curve.random for curve in design.curves} - {curve.random for curve in own.curves}
        added = [term.label for term in own.formula.terms if term.factors] if further_kinds else []
        formulas.append(f"{name} ~ {' + '.join([design.formula.text, *added])}")
    scope = {**small.problem.spec.scope, **problem.spec.scope}
    changes = dict(problem.subject.options)
    same_labels = np.array_equal(problem.occasions.labels, small.problem.occasions.labels)
    if problem.options.get("occasions") is None and same_labels:
        changes["occasions"] = small.problem.options.get("occasions")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they would be of a formula that the user did not write
        try:
            freed = problem.rebuilt(formulas, scope, **changes)
            if why_not_nested(small.problem, freed):
                return None
            smoothing = findings_of(large).fit.criterion or large.smoothing
            return freed.as_model().fit(smoothing=smoothing, c_hat=large.scale)
        except (DataError, FormulaError):  # the two were not given the same variables
            return None


def same_penalties(small: Problem, large: Problem) -> dict[str, str]:
    """Return the label in `large` of each smoothing parameter of a term that `small` writes in another way."""
    ours = small.coefficients
    theirs = large.coefficients
    found: dict[str, str] = {}
    for own, other in itertools.product(ours.curves, theirs.curves):
        taken = own.penalty_labels[0] in (*theirs.penalty_labels, *found)
        taken |= other.penalty_labels[0] in (*ours.penalty_labels, *found.values())
        if not taken and _alike(own, other) and _Pair(small, large).spans(own, other):
            found.update(zip(own.penalty_labels, other.penalty_labels, strict=True))
    return found


def _alike(first: Curve, second: Curve) -> bool:
    """Return whether two curves are of one kind and size, and of one parameter."""
    same_parameter = first.label.partition(":")[0] == second.label.partition(":")[0]
    same_size = np.array_equal(np.count_nonzero(first.penalties, axis=1), np.count_nonzero(second.penalties, axis=1))
    return same_parameter and same_size and first.random == second.random


def check_nested(fits: Sequence[Results], names: Sequence[str], unshrunk: bool = False) -> None:
    """Refuse two fits unless the first is nested in the second, which may be taken as `unshrunk` by its penalties."""
    check_comparable(fits, names)
    for name, fit in zip(names, fits, strict=True):
        if not fit.converged:
            raise ValueError(f"The {name} did not converge, so its likelihood cannot be tested.")
    small, large = fits
    fault = f"The {names[0]} is not nested in the {names[1]}"
    no_larger = f"{fault}, which has no more parameters ({large.edf:g} against {small.edf:g})."
    penalised = _penalised(small, large)
    if not penalised and large.edf <= small.edf:
        raise ValueError(no_larger)
    if (cause := why_not_nested(small.problem, large.problem, unshrunk)) is not None:
        raise ValueError(f"{fault}: {cause} Use mr.compare.")
    if penalised and large.edf < small.edf + SAME_EDF and why_not_nested(large.problem, small.problem) is None:
        raise ValueError(no_larger)
    if large.llf < small.llf - WORSE and not len(large.smoothing):
        raise ValueError(f"{fault}, which fits worse; or else that fit stopped at a local maximum. Try starts=20.")


def _penalised(*fits: Results) -> bool:
    return any(len(fit.smoothing) for fit in fits)


def why_not_nested(small: Problem, large: Problem, unshrunk: bool = False) -> str | None:
    """Return why `small` is no special case or limit of `large`, which has the same identity; None if it is one.

    Unless `large` is `unshrunk`, what a penalty shrinks is no stand-in for a free term, nor a curve for random levels.
    """
    try:
        _check_effects(small, large)
        _check_options(small, large)
        pair = _Pair(small, large)
        pair.check(with_curves=False, unshrunk=unshrunk)
        if small.coefficients.curves:
            pair.check(with_curves=True, unshrunk=unshrunk)
    except _NotNestedError as error:
        return str(error)
    except DataError as error:
        return f"they cannot be read at the same cells. {error}"
    return None


def _check_effects(small: Problem, large: Problem) -> None:
    """Refuse individual effects that those of `large` do not include."""
    ours = small.heterogeneity.distributions if small.heterogeneity else {}
    theirs = large.heterogeneity.distributions if large.heterogeneity else {}
    for name, own in ours.items():
        other = theirs.get(name)
        if isinstance(own, Classes) and isinstance(other, Classes):
            included = own.n <= other.n
        else:
            included = type(own) is type(other) and replace(own, nodes=None) == replace(other, nodes=None)  # type: ignore[type-var]
        if not included:
            raise _NotNestedError(f"it has heterogeneity in {name} of a kind that the other lacks.")
        same_scale = small.designs[name].link == large.designs[name].link and (
            name != "phi" or Reading(large, small).same_intervals
        )
        if not same_scale and (small.designs[name].variables or not isinstance(own, Classes)):
            raise _NotNestedError(f"their individual effects on {name} are on different scales.")
    if ours and _plugs_in(small) != _plugs_in(large):
        raise _NotNestedError("only one of them has the plug-in likelihood.")


def _plugs_in(problem: Problem) -> bool:
    family = problem.family.ability(ClosedPopulation)
    return family is not None and family.kind == "plug-in"


def _recruitment(problem: Problem) -> str | None:
    family = problem.family.ability(Robust)
    return None if family is None else family.choices.recruitment


def _check_options(small: Problem, large: Problem) -> None:
    """Refuse a process, a way of moving or a state that `large` does not have."""
    processes = [type(getattr(latent_covariate(problem), "process", None)) for problem in (small, large)]
    if processes[0] is not processes[1]:
        raise _NotNestedError(f"its latent covariate follows {processes[0].__name__}, and not {processes[1].__name__}.")
    for name in small.designs.keys() - large.designs.keys():
        constant = stand_in(large, name)
        cells = small.cells[name]
        if isinstance(constant, float) and not (cells.fixed[cells.animals > 0] == constant).all():
            raise _NotNestedError(f"it has {name}, which the other holds at {constant:g}.")
    other_rule = _recruitment(small) != _recruitment(large)
    # Under random movement the two rules that follow from the gammas agree.
    if other_rule and "inside" not in large.designs and {"inside", "gamma1"} & small.designs.keys():
        raise _NotNestedError("its recruits start inside by another rule.")
    codes = state_codes(small)
    if codes is not None and len(Reading(small, large).states.ours) < len(codes.states):
        raise _NotNestedError("it has a state that the other lacks.")


class _Pair:
    """Two models, with a table of the cells of each parameter of the larger."""

    def __init__(self, small: Problem, large: Problem) -> None:
        self.small = small
        self.large = large
        self.host = laid_out_for(large, [small])
        self.reading = Reading(self.host, small)
        self.rng = np.random.default_rng(0)

    def check(self, with_curves: bool, unshrunk: bool) -> None:
        """Refuse unless the larger model can match the smaller at arbitrary coefficients."""
        ours = self.small.coefficients
        theirs = self.large.coefficients
        usable = np.asarray(~theirs.penalties.any(axis=0) | unshrunk)
        if with_curves:
            for curve in theirs.curves:
                usable[curve.columns] |= any(own.random == curve.random for own in ours.curves)
        theta = self._arbitrary(np.asarray(~ours.penalties.any(axis=0) | with_curves))
        for name in self.large.designs:
            if not can_match(list(self._targets(name, theta)), theirs.start, usable):
                shrunk = ", or allows only under a penalty" if self.large.designs[name].curves else ""
                raise _NotNestedError(f"{name} can take values in it that the other rules out{shrunk}.")

    def spans(self, own: Curve, other: Curve) -> bool:
        """Return whether a curve of the larger model, with the free terms, can match one of the smaller."""
        theirs = self.large.coefficients
        theta = self._arbitrary(np.isin(np.arange(self.small.coefficients.size), own.columns))
        usable = np.asarray(~theirs.penalties.any(axis=0))
        usable[other.columns] = True
        return can_match(list(self._targets(other.label.partition(":")[0], theta)), theirs.start, usable)

    def _arbitrary(self, moving: Array) -> Array:
        coefficients = self.small.coefficients
        step = SPREAD * self.rng.uniform(0.5, 1, coefficients.size) * self.rng.choice([-1, 1], coefficients.size)
        step[~moving] = 0.0
        for design, where in zip(coefficients.designs.values(), coefficients.slices.values(), strict=True):
            step[where] /= np.sqrt(max(1, len(set(design.terms))))
        for _ in range(20):
            theta = coefficients.start + step
            if in_range(coefficients, theta) and np.isfinite(self.small.likelihood.objective(theta)[0]):
                break
            step /= 2
        return theta

    def _targets(self, name: str, theta: Array) -> Iterator[Target]:
        """Yield the values that a parameter of the larger model must take."""
        effects = self.large.heterogeneity
        if effects is not None and name in effects.parameters:
            yield from self._effect_targets(name, theta)
            return
        roles = GAMMAS if name == "gamma" else (name,)
        for role in roles:
            if role == "gamma1" and stand_in(self.small, role) is None:  # nobody is ever outside
                continue
            table = self._table(name, role)
            if len(table):
                yield Target(_quantity(self.large, name, table), self._values(name, role, table, theta))
        own = self.small.heterogeneity
        if own is not None and isinstance(own.distributions.get(name), Beta):  # its shape goes with the intercept
            wanted = _intercept(self.small, name).eta(theta)
            yield Target(_intercept(self.large, name), wanted)

    def _effect_targets(self, name: str, theta: Array) -> Iterator[Target]:
        """Yield the values of a distribution's parameter: those of the smaller model, or else those of no effect."""
        ours = self.small.heterogeneity
        theirs = self.large.heterogeneity
        assert theirs is not None
        quantity = self.large.quantity(name)
        by_class = CLASS in quantity.labels
        if ours is not None and name in ours.parameters and (not by_class or ours.n_classes == theirs.n_classes):
            own = self.small.quantity(name)
            yield Target(quantity, own.value_at(own.eta(theta)))
        elif ours is not None and name in ours.parameters:
            if self.large.spec.rules[name]:
                raise _NotNestedError(f"the other has more classes, but fixes {name}.")
        elif name != theirs.share:
            yield Target(quantity, np.zeros(len(quantity.labels)))

    def _parts(self, role: str) -> list[str]:
        """Return the parameters of the smaller model that settle its value of `role`."""
        own = stand_in(self.small, role)
        if own is not None:
            return [own] if isinstance(own, str) else []
        sources = {"inside": ("gamma", *GAMMAS), **dict.fromkeys(FORMS, ("phi", *FORMS))}
        sources |= {name: ("phi", other) for name, other in RECOVERIES.items()}
        parts = [name for name in sources.get(role, ()) if name in self.small.designs]
        if role != "inside" and len(parts) < 2:
            raise _NotNestedError(f"it has no {role}.")
        return parts

    def _variables(self, role: str) -> list[str]:
        """Return the smaller model's variables that its value of `role` depends on."""
        return [variable for part in self._parts(role) for variable in self.reading.variables(part)]

    def _table(self, name: str, role: str) -> pd.DataFrame:
        """Return the cells that the animals need: all that differ in a discrete variable, and a sample of the rest."""
        cells = self.host.cells[name]
        theirs = self._variables(role)
        wanted = [*self.large.designs[name].used_variables, *self.reading.needs(theirs), *cells.clock, *STATES]
        names = [v for v in dict.fromkeys(wanted) if v in cells.discrete or v in cells.continuous]
        unit, slot = cells.needed()
        stratum = cells.units.stratum[unit]
        exists = cells.exist[stratum, slot]
        unit = unit[exists]
        slot = slot[exists]
        stratum = stratum[exists]
        discrete = (cells.discrete[v].codes for v in names if v in cells.discrete)
        chosen = distinct((np.broadcast_to(codes, cells.shape)[stratum, slot] for codes in discrete), len(unit))[1]
        numbers = [v for v in names if v in cells.continuous]
        if len(unit) and numbers:
            columns = [np.nan_to_num(column) for column in cells.values(numbers, unit, slot).values()]
            extremes = [pick(column) for column in columns for pick in (np.argmin, np.argmax)]
            sample = self.rng.choice(len(unit), min(len(unit), MOST_CELLS), replace=False)
            chosen = np.unique(np.concatenate([chosen, extremes, sample]))
        table = pd.DataFrame(cells.values(names, unit[chosen], slot[chosen]))
        if "state" in table:  # no animal of the smaller model is in a state that it lacks
            table = table[table["state"].isin(self.reading.states.ours)]
        return table.reset_index(drop=True)

    def _values(self, name: str, role: str, table: pd.DataFrame, theta: Array) -> Array:
        """Return the smaller model's value of `role` at the cells of the larger model's parameter `name`."""

        def values_of(own: str, rows: pd.DataFrame = table) -> Array:
            quantity = _quantity(self.small, own, self.reading.rows(name, rows, self._variables(role)))
            return quantity.value_at(quantity.eta(theta))

        own = stand_in(self.small, role)
        if isinstance(own, float):
            return np.full(len(table), own)
        if "to_state" in table:
            shared = table["to_state"].isin(self.reading.states.ours).to_numpy()
            values = np.zeros(len(table))
            values[shared] = values_of(role, table[shared])
            return values
        if own is not None or role in FORMS:
            return values_of(own or role) ** self.reading.power(role, table)
        if role == "inside":
            return self._following_gammas(table)
        length = self.small.occasions.intervals[pd.Index(self.host.occasions.labels).get_indexer(table["time"])]
        dying = 1 - values_of("phi") ** length
        return values_of("r") * dying if role == "f" else values_of("f") / dying

    def _following_gammas(self, table: pd.DataFrame) -> Array:
        """Return shares of recruits inside that differ wherever the gammas of the smaller model may."""
        if not self._parts("inside"):
            return np.ones(len(table))
        used = self.reading.needs(self._variables("inside"))
        group = distinct((pd.factorize(table[variable])[0] for variable in used), len(table))[0]
        return self.rng.uniform(0.3, 0.7, len(table))[group]


def _quantity(problem: Problem, name: str, table: pd.DataFrame) -> Quantity:
    """Return a parameter as its formula gives it: in the first latent class, and without the animals seen."""
    if problem.heterogeneity is not None and name in problem.heterogeneity.classed:
        table = table.assign(**{CLASS: 1})
    return linear_quantity(problem, name, table) if name == "N" else problem.quantity(name, table)


def _intercept(problem: Problem, name: str) -> Quantity:
    row = problem.coefficients.embed(name, problem.designs[name].basis.transform[:1])
    return LinearQuantity(pd.DataFrame(index=[0]), REAL, row)
