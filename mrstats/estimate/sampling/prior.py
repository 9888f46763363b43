"""The joint prior: the user's priors and the defaults, as independent priors on a set of coordinates."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, special, stats

from mrstats._ext import ELEMENT, FAMILY_CODES, LINK_CODES, Density, Objective
from mrstats.common.errors import FormulaError, suggest
from mrstats.common.typing import Array
from mrstats.design.coefficients import Coefficients
from mrstats.design.design import Design
from mrstats.design.formulas.formula import Term
from mrstats.design.links import MULTINOMIAL, POSITIVE, REAL, Link
from mrstats.design.quantity import LinearQuantity, Quantity
from mrstats.estimate.fitting.constraints import walls
from mrstats.estimate.sampling.distributions import Distribution, lognormal, normal, uniform
from mrstats.priors import BetaGamma, HalfT, OnProbability

# The default SD of an effect is half the distance between these quantiles of the parameter's own default prior, on
# the link scale: 2 for a uniform probability with the logit link.
EFFECT_QUANTILES = [float(special.expit(-2.0)), float(special.expit(2.0))]
MOST_TIMES_SEEN = 10_000  # the default prior of a population ends at this multiple of the number seen
WEAK_SD = 2.0  # of the default prior of an unbounded value, or its log: about that of a uniform probability's logit
ON_BOUND = 1e-9  # a start this near a bound, as a share of the range or the unit, is on it but for rounding
INSIDE_BOUND = 1e-6  # and the median that replaces it is kept this far inside, so that its free number is finite
ZERO_ENTRY = 1e-14  # in the inverse of a matrix whose rows have length 1, an entry that is rounding error
PROBE = 0.1  # the SD of the random coefficients at which two functions are compared: too small to reach a link's tail
SAME_FUNCTION = 1e-9  # two that differ by less there differ only by rounding
SAME_ROW_DECIMALS = 10  # rows of a design that agree to so many differ only by rounding
_PENALISED = replace(normal(0.0, 1.0), family="penalised")


def weak_prior(design: Design) -> Distribution:
    """Return the default prior for the value of a parameter, from its range alone."""
    link = design.link
    if np.isfinite(link.high):
        return uniform(link.low, link.high)
    if np.isfinite(link.low):
        return lognormal(1.0 if link == MULTINOMIAL else design.start_value, WEAK_SD)
    return normal(0.0, WEAK_SD)


class Subject(NamedTuple):
    """What a prior on the values of a design is about: its name, its default, and what makes its table of estimates."""

    name: str
    default: Distribution | HalfT
    quantity: Callable[[], Quantity]


@dataclass
class Coordinate:
    """A number with a prior of its own, stated for the inverse link of it."""

    prior: Distribution
    link: Link = REAL
    row: Array | None = None  # the coordinate is ``row @ theta``; None for a hyperparameter
    name: str = ""  # of a hyperparameter
    shapes: Coordinate | None = field(default=None, repr=False)  # the first of a beta prior's two hyperparameters

    def mapping(self) -> tuple[int, float, float]:
        """Return the number of bounds, the origin and the unit of the map from a free number to this coordinate."""
        low, high = map(float, self.link(np.array([self.prior.low, self.prior.high])))
        if np.isfinite(low) and np.isfinite(high):
            return 2, low, high - low
        unit = 1.0
        if self.link.name == "identity" and self.row is not None:
            unit = min(self.prior.scale, float(np.linalg.norm(self.row)))
        if np.isfinite(low):
            return 1, low, unit
        if np.isfinite(high):
            return 1, high, -unit
        return 0, 0.0, 1.0 if self.prior is _PENALISED else unit

    def start(self, theta: Array) -> float:
        """Return the free number at `theta`, or at the prior's median if that is out of range."""
        n_bounds, origin, unit = self.mapping()
        share = np.nan if self.row is None else (self.row @ theta - origin) / unit
        low = 0.0 if n_bounds else -np.inf
        high = 1.0 if n_bounds == 2 else np.inf
        if not low + ON_BOUND < share < high - ON_BOUND:
            median = self.link(self.prior.quantiles([0.5])[0])
            share = np.clip((median - origin) / unit, low + INSIDE_BOUND, high - INSIDE_BOUND)
        if n_bounds == 0:
            return float(share)
        return float(np.log(share) if n_bounds == 1 else special.logit(share))


class JointPrior:
    """The prior of all a model's coefficients and hyperparameters.

    Parameters
    ----------
    coefficients : Coefficients
    given : mapping
        The user's priors, by parameter, coefficient or scale.
    subjects : mapping of Subject
        By design.

    Attributes
    ----------
    lines : list of str
        Every prior in words.
    hyperparameters : dict
        The position among the coordinates of each scale and shape, by name.
    """

    def __init__(
        self, coefficients: Coefficients, given: Mapping[str, object], subjects: Mapping[str, Subject]
    ) -> None:
        self.coefficients = coefficients
        self.lines: list[str] = []
        self._subjects = subjects
        self._scale_names = [f"{label}:sd" for label in coefficients.penalty_labels]
        self._given = self._by_known_name(given)
        self._penalised = np.asarray(coefficients.penalties.any(axis=0))
        scales = []
        rest = []
        for name, design in coefficients.designs.items():
            if not design.size:
                if subjects[name].name in self._given:
                    raise FormulaError(f"{name} is fixed in every cell, so it can have no prior.")
                continue
            default = Distribution.of(subjects[name].default).within(design.link, name)
            effect = float(np.ptp(design.link(default.quantiles(EFFECT_QUANTILES)))) / 2
            rest += self._by_cell(name, default) or self._by_term(name, default, effect)
            scales += self._scales(name, effect / 2)
        penalised = [Coordinate(_PENALISED, row=row) for row in np.eye(coefficients.size)[self._penalised]]
        self.coordinates = [*scales, *penalised, *rest]
        self.hyperparameters = {c.name: j for j, c in enumerate(self.coordinates) if c.row is None}

    def _by_known_name(self, given: Mapping[str, object]) -> dict[str, object]:
        known = [*(subject.name for subject in self._subjects.values()), *self.coefficients.names, *self._scale_names]
        spelling = {name.replace(" ", ""): name for name in known} | {name: name for name in known}
        found = {}
        for key, prior in given.items():
            name = spelling.get(key) or spelling.get(key.replace(" ", ""))
            if name is None:
                raise FormulaError(
                    f"priors has {key!r}, which is not a parameter, a coefficient or a scale of this model. "
                    + suggest(key, known)
                )
            if name in found:
                raise FormulaError(f"priors has {name!r} twice, under two spellings. Keep one.")
            found[name] = prior
        return found

    def _say(self, subject: str, text: str, default: bool) -> None:
        line = f"{subject} ~ {text}"
        self.lines.append(f"{line} (default)" if default else line)

    def _by_cell(self, name: str, default: Distribution) -> list[Coordinate]:
        """Return a coordinate for each distinct cell, if the parameter's prior is of that kind."""
        design = self.coefficients.designs[name]
        key = self._subjects[name].name
        prior = self._given.get(key)
        clash = [own for own in self.coefficients.names[self.coefficients.slices[name]] if own in self._given]
        if clash and prior is not None:
            raise FormulaError(f"priors has both {key!r} and its coefficient {clash[0]!r}. Give one or the other.")
        cells = None if clash else _distinct_rows(design)
        if cells is None:
            if prior is None:
                return []
            raise FormulaError(
                f"A prior for each value of {key} needs one coefficient for each distinct cell, which {name} ~ "
                f"{design.formula.text} does not have. Give priors for its coefficients instead, such as "
                f"{{'{name}:{design.names[0]}': mr.priors.OnProbability(dist)}}."
            )
        distinct, row_of = cells
        rows = self.coefficients.embed(name, distinct)
        each = f"each of the {len(rows)} values of " if len(rows) > 1 else ""
        reported = _as_reported(self._subjects[name].quantity(), rows, self.coefficients.start)
        if reported is None:
            if prior is not None:
                raise FormulaError(
                    f"The values of {key} are not free one by one: they are shares of a whole, or tied together. Give "
                    f"priors for the coefficients instead, such as {{'{name}:{design.names[0]}': stats.norm(0, 1)}}."
                )
            about = _inverse_link(name, design)
            if design.link.name == "logit":
                about = f"the inverse logit of {name}'s log odds"
            self._say(each + about, default.text, True)
            return [Coordinate(default, design.link, row) for row in rows]
        link, floors, covered = reported
        subject = each + key
        if not covered:
            subject += " (not those that follow from these)"
        if isinstance(prior, BetaGamma):
            return self._beta_gamma(name, prior, subject, link, rows, row_of)
        return self._each_value(name, default, subject, link, rows, floors)

    def _each_value(
        self, name: str, default: Distribution, subject: str, link: Link, rows: Array, floors: Array
    ) -> list[Coordinate]:
        """Return independent coordinates for the values that users see: `floors` plus the inverse link of `rows`."""
        design = self.coefficients.designs[name]
        key = self._subjects[name].name
        prior = self._given.get(key)
        text = None
        if prior is None and floors.all():
            text = f"1 / {key}, from the number seen to {MOST_TIMES_SEEN:,} times that"
            priors = [stats.loguniform(floor, MOST_TIMES_SEEN * floor) for floor in floors]
        elif prior is None:
            priors = [default if link == design.link else uniform(link.low, link.high)] * len(rows)
        else:
            priors = [Distribution.of(prior.dist if isinstance(prior, OnProbability) else prior, key)] * len(rows)
        ranges = [replace(link, low=link.low + floor, high=link.high + floor) for floor in floors]
        chosen = [Distribution.of(own).within(limits, key) for own, limits in zip(priors, ranges, strict=True)]
        self._say(subject, text or "; ".join(dict.fromkeys(own.text for own in chosen)), prior is None)
        return [Coordinate(own.less(floor), link, row) for own, floor, row in zip(chosen, floors, rows, strict=True)]

    def _beta_gamma(
        self, name: str, prior: BetaGamma, subject: str, link: Link, rows: Array, row_of: Array
    ) -> list[Coordinate]:
        design = self.coefficients.designs[name]
        cells = design.cells
        by = [prior.by] if isinstance(prior.by, str) else list(prior.by or ())
        if (link.low, link.high) != (0, 1):
            raise FormulaError(f"BetaGamma is a prior for probabilities, and {name} is not one.")
        unknown = [variable for variable in by if variable not in cells.discrete]
        if unknown:
            variable = unknown[0]
            raise FormulaError(f"BetaGamma cannot group {name} by {variable!r}. {suggest(variable, cells.discrete)}")
        group, levels, n_groups = cells.tabulate(by, cells.free)
        pairs = np.unique(np.column_stack([row_of[design.index[cells.free]], group]), axis=0)
        if len(pairs) > len(rows):
            raise FormulaError(f"BetaGamma groups {name} by {by}, but its formula gives several groups one value.")
        gamma = Distribution.of(stats.gamma(prior.shape, scale=1 / prior.rate))
        found = []
        for g in range(n_groups):
            label = f"[{', '.join(f'{variable}={levels[variable][g]}' for variable in by)}]" if by else ""
            shapes = [Coordinate(gamma, POSITIVE, name=f"{name}:{shape}{label}") for shape in "ab"]
            members = rows[pairs[pairs[:, 1] == g, 0]]
            found += [*shapes, *(Coordinate(uniform(0.0, 1.0), link, row, shapes=shapes[0]) for row in members)]
        text = f"Beta(a, b), with a and b ~ {gamma.text}"
        if by:
            text += f" for each {' and '.join(by)}"
        self._say(subject, text, False)
        return found

    def _by_term(self, name: str, default: Distribution, effect: float) -> list[Coordinate]:
        """Return coordinates for the unpenalised coefficients.

        The defaults are on each term's own effect: what is left of its columns when the terms within it are taken out.
        So they do not depend on units, on the origin of a covariate or on a reference level.
        """
        design = self.coefficients.designs[name]
        where = self.coefficients.slices[name]
        keys = self.coefficients.names[where]
        transform = self.coefficients.embed(name, design.basis.transform)
        refused = [keys[c] for c in np.flatnonzero(self._penalised[where]) if keys[c] in self._given]
        if refused:
            raise FormulaError(f"{refused[0]} is penalised. Give a prior for its scale: one of {self._scale_names}.")
        terms: dict[Term, list[int]] = {}
        for c in map(int, np.flatnonzero(~self._penalised[where])):
            terms.setdefault(design.terms[c], []).append(c)
        effects, roots = _own_effects(design, terms)
        effects = effects @ transform
        flat = np.zeros(self.coefficients.size)
        flat[where] = design.level(float(design.link(default.quantiles([0.5])[0])))
        found = []
        defaulted = []
        for term, columns in terms.items():
            found += [self._coefficient(design, c, keys[c], transform[c]) for c in columns if keys[c] in self._given]
            left = [i for i, c in enumerate(columns) if keys[c] not in self._given]
            if left and not term.factors:
                place = "its mean linear predictor" if len(terms) > 1 else "its intercept"
                self._say(f"{_inverse_link(name, design)} at {place}", default.text, True)
                found.append(Coordinate(default, design.link, effects[columns[0]]))
            elif left:
                # The columns of `root` give each coefficient's share of independent normal numbers.
                root = linalg.inv(roots[term])[left] / np.sqrt(len(columns))
                rows = linalg.solve(np.asarray(np.linalg.qr(root.T, mode="r")).T, effects[columns][left])
                found += [Coordinate(normal(float(row @ flat), effect), row=row) for row in rows]
                defaulted.append(term.label)
        if defaulted:
            subject = f"{name}: the effect of a level, or of one SD, of {', '.join(defaulted)}"
            scale = design.link.label or design.link.name
            self._say(subject, f"Normal(mean 0, SD {effect:.3g}) on the {scale} scale", True)
        return found

    def _coefficient(self, design: Design, c: int, key: str, row: Array) -> Coordinate:
        prior = self._given[key]
        if not isinstance(prior, OnProbability):
            chosen = Distribution.of(prior, key)
            self._say(key, chosen.text, False)
            return Coordinate(chosen, REAL, row)
        factors = design.basis.encoding.factors
        term = design.terms[c]
        is_level = term == design.terms[0] and all(factors[code].levels is not None for code in term.factors)
        if design.link.high != 1:
            raise FormulaError(f"OnProbability does not apply to {key}, which does not stand for one probability.")
        if not is_level:
            raise FormulaError(f"OnProbability is for an intercept, and {key} is a slope or a difference.")
        chosen = Distribution.of(prior.dist, key).within(design.link, key)
        self._say(f"inverse {design.link.name} of {key}", chosen.text, False)
        return Coordinate(chosen, design.link, row)

    def _scales(self, name: str, size: float) -> list[Coordinate]:
        """Return the scales of a parameter's curves. By default, a curve's SD over the cells is about `size`."""
        design = self.coefficients.designs[name]
        found = []
        for curve in design.curves:
            gram, _, total = design.cross_products()
            penalty = curve.penalties.sum(axis=0)
            on = penalty > 0
            variance = np.diag(gram)[curve.columns[on]] @ (1 / penalty[on]) / total
            for label in curve.penalty_labels:
                key = f"{name}:{label}:sd"
                prior = self._given.get(key, HalfT(size / np.sqrt(variance) if variance > 0 else size, 3))
                chosen = Distribution.of(prior, key).within(POSITIVE, key)
                self._say(key, chosen.text, key not in self._given)
                found.append(Coordinate(chosen, POSITIVE, name=key))
        return found

    def start(self) -> Array:
        """Return the free numbers to start from."""
        return np.array([coordinate.start(self.coefficients.start) for coordinate in self.coordinates])

    def density(self, likelihood: Objective) -> Density:
        """Return the log-posterior of the free numbers."""
        elements = np.zeros(len(self.coordinates), ELEMENT)
        for j, c in enumerate(self.coordinates):
            n_bounds, origin, unit = c.mapping()
            shapes = -1 if c.shapes is None else self.hyperparameters[c.shapes.name]
            codes = FAMILY_CODES[c.prior.family], LINK_CODES[c.link.name], n_bounds, shapes
            a, b, *_ = (*c.prior.shapes, 0.0, 0.0)
            elements[j] = (*codes, origin, unit, c.prior.loc, c.prior.scale, a, b, 0.0)
        rows = {j: c.row for j, c in enumerate(self.coordinates) if c.row is not None}
        matrix = np.array(list(rows.values()))
        norms = np.linalg.norm(matrix, axis=1)
        inverse = np.linalg.inv(matrix / norms[:, None])
        coefficient, column = np.nonzero(np.abs(inverse) > ZERO_ENTRY)
        entries = coefficient, np.array(list(rows))[column], inverse[coefficient, column] / norms[column]
        penalties = self.coefficients.penalties[:, self._penalised]
        return Density(likelihood, elements, penalties, entries, walls(self.coefficients))


def _inverse_link(name: str, design: Design) -> str:
    """Return what to call the inverse link of a design's predictor."""
    return f"the odds of {name}" if design.link == MULTINOMIAL else name


def _as_reported(quantity: Quantity, rows: Array, theta: Array) -> tuple[Link, Array, bool] | None:
    """Return the link and the floors that make each of `rows @ theta` an estimate that users see, if there are any.

    That is so for one of two shares, and for a population that is the number seen plus a parameter. The flag is
    whether they cover the whole table, which may also have the other share, or further latent classes.
    """
    if type(quantity) is LinearQuantity:
        return quantity.link, np.zeros(len(rows)), True
    if np.ndim(quantity.link.high):
        return None
    points = theta + np.random.default_rng(0).normal(scale=PROBE, size=(2, len(theta)))
    differences = (points @ rows.T)[:, :, None] - quantity.etas(points)[:, None]
    same = np.abs(differences).max(axis=0) < SAME_FUNCTION
    free = np.isnan(quantity.fixed)
    floor = np.broadcast_to(quantity.floor, same.shape[1])
    floors = [np.unique(floor[own & free]) for own in same]
    if any(len(own) != 1 for own in floors):
        return None
    covered = bool(same.any(axis=0)[free].all())
    return quantity.link, np.concatenate(floors), covered


def _distinct_rows(design: Design) -> tuple[Array, Array] | None:
    """Return the distinct rows of a design and the row of each cell, if there is one row for each coefficient."""
    if design.columns.width > 1 or design.curves:
        return None
    matrix = np.zeros((design.n_cells, design.size))
    np.add.at(matrix, design.entries[:2], design.entries[2])
    rounded = matrix.round(SAME_ROW_DECIMALS) + 0.0  # adding 0 turns -0 into 0
    _, first, row_of = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
    return (matrix[first], row_of.ravel()) if len(first) == design.size else None


def _own_effects(design: Design, terms: Mapping[Term, list[int]]) -> tuple[Array, dict[Term, Array]]:
    """Take out of each term the terms within it: those of fewer of its variables, and earlier ones of the same.

    Returns the matrix from the user's coefficients to those of the new columns, and for each term a square root of
    the mean cross-products of its new columns.
    """
    gram, _, total = design.cross_products()
    values, vectors = np.linalg.eigh(gram / total)
    root = np.sqrt(np.maximum(values, 0.0))[:, None] * vectors.T
    columns = linalg.solve_triangular(design.basis.transform, root.T, trans="T").T
    mixing = np.eye(design.size)
    roots = {}
    factors = design.basis.encoding.factors
    uses = {term: {variable for code in term.factors for variable in factors[code].variables} for term in terms}

    def is_within(inner: Term, outer: Term) -> bool:
        if uses[inner] == uses[outer]:
            return terms[inner][0] < terms[outer][0]
        return uses[inner] < uses[outer]

    for term, own in terms.items():
        within = [c for other in terms if is_within(other, term) for c in terms[other]]
        triangle = np.asarray(np.linalg.qr(columns[:, within + own], mode="r"))
        k = len(within)
        roots[term] = triangle[k:, k:]
        if within:
            mixing[np.ix_(within, own)] = -linalg.solve_triangular(triangle[:k, :k], triangle[:k, k:])
    return np.linalg.inv(mixing), roots
