"""A set of candidate models: every combination of one sub-model for each parameter."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mrstats.common.errors import DataError, FormulaError
from mrstats.common.limits import MAX_SUBMODELS, check_limit
from mrstats.common.typing import Array
from mrstats.design.calendar.occasions import AGE_VARIABLES, TIME_VARIABLES
from mrstats.design.cautions import cautions_of, warn_of
from mrstats.design.design import Design
from mrstats.design.formulas.formula import Formula, parameter_named
from mrstats.mixing import Beta
from mrstats.models.wrappers.latent.family import latent_covariate
from mrstats.problem.identity import Subject
from mrstats.problem.problem import Problem
from mrstats.problem.solving import refuse_boost_only
from mrstats.selection.searching.spans import RANK, Shape, Sketch, nested_in_each

Choice = tuple[int, ...]  # a sub-model for each parameter
CACHE_BYTES = 2**28  # designs are kept up to this, and then built again when they are needed
FEW_LEVELS = 4  # factors with up to this many levels share a layout
MOST_GENERAL = 20  # the most general sub-model is sought among this many of the largest


class Size(NamedTuple):
    """The number of a design's columns, and of their individual parts."""

    columns: int
    width: int


@dataclass
class SubModels:
    """The sub-models of one parameter.

    Attributes
    ----------
    formulas : list of Formula
    candidates : list of int
        The distinct sub-models that the user listed.
    general : int
        The one to hold while another parameter's are screened. It need not be a candidate.
    nested : list of ndarray
        For each sub-model, those whose columns it spans.
    penalised : list of int
    same : dict
        Sub-models that repeat an earlier one, with that one.
    failures : dict
        Why a sub-model has no design.
    """

    formulas: list[Formula]
    candidates: list[int] = field(default_factory=list)
    general: int = 0
    general_nests_all: bool = True
    nested: list[Array] = field(default_factory=list)
    penalised: list[int] = field(default_factory=list)
    same: dict[int, int] = field(default_factory=dict)
    failures: dict[int, str] = field(default_factory=dict)


class ModelSpace:
    """Builds any candidate cheaply, from layouts of the data and designs that the candidates share.

    Each sub-model learns its columns once, on the layout for all the variables. A candidate is then evaluated on a
    layout that has only the kinds of variable it uses, where its coefficients mean the same.
    """

    def __init__(
        self,
        base: Problem,
        sides: Mapping[str, Sequence[str]],
        general: Mapping[str, str],
        namespace: Mapping[str, object],
    ) -> None:
        self.base = base
        spec = base.spec
        general = {parameter_named(name, spec.names): text for name, text in general.items()}
        given = {spec.names[name]: list(texts) for name, texts in sides.items()}
        self.names = list(spec.formulas)
        self.sides: list[SubModels] = []
        reader = spec.with_no_variables()
        for name in self.names:
            texts = given.get(name, [spec.formulas[name].text])
            check_limit(len(texts), MAX_SUBMODELS, f"sub-models for {name}")
            extra = [general[name]] if name in general else []
            self.sides.append(SubModels([reader.parse(name, text, namespace) for text in [*texts, *extra]]))
        self._variables = sorted(reader.variables - spec.variables)
        self._categorical = reader.categorical
        self._designs: dict[tuple[int, int, int], Design] = {}
        self._bytes = 0
        whole = base.with_variables(self._variables, sorted(self._categorical))
        self._assign_kinds(whole)
        self._layouts = {self._everything: whole}
        of_base = cautions_of(base.designs.values())
        self.cautions = dict.fromkeys(of_base)
        for k, name in enumerate(self.names):
            self._relate(k, name in general)
        warn_of([caution for caution in self.cautions if caution not in of_base], spec.legacy)

    def _assign_kinds(self, whole: Problem) -> None:
        """Sort the variables into kinds that cost alike, each with a bit, and note the kinds of each sub-model."""
        # Where the variables in use change what the likelihood is of, every candidate must have them all.
        kinds = _kinds_of(self._variables, whole) if whole.subject == self.base.subject else {}
        bits = {kind: 1 << i for i, kind in enumerate(dict.fromkeys(kinds.values()))}
        self._bit = {name: bits[kind] for name, kind in kinds.items()}
        self._everything = sum(bits.values())
        self._needs = [[sum({self._bit.get(v, 0) for v in f.names()}) for f in side.formulas] for side in self.sides]

    def _relate(self, k: int, general_given: bool) -> None:
        """Find which of a parameter's sub-models are the same, which are nested, and which is the most general."""
        side = self.sides[k]
        n = len(side.formulas)
        sizes = self._build(k)
        if not sizes or (general_given and n - 1 in side.failures):
            raise DataError(side.failures[n - 1])
        built = np.array(list(sizes), np.int32)
        side.nested = [np.array([i], np.int32) for i in range(n)]
        shapes = self._shapes(k, sizes) if len(sizes) > 1 else {}
        within = nested_in_each([shape.whole for shape in shapes.values()]) if shapes else []
        for i, inner in zip(shapes, within, strict=True):
            side.nested[i] = built[inner]
            rivals = (j for j in side.nested[i].tolist() if j < i and shapes[j].whole.rank == shapes[i].whole.rank)
            twins = (j for j in rivals if shapes[j].equals(shapes[i]) and self._agree_where_missing(k, i, j))
            if (twin := next(twins, None)) is not None:
                side.same[i] = twin
        n_listed = n - 1 if general_given else n
        side.candidates = [i for i in range(n_listed) if i not in side.same]
        usable = [i for i in side.candidates if i in sizes]
        if general_given:
            side.general = side.same.pop(n - 1, n - 1)
        elif len(usable) == 1:
            side.general = usable[0]
        else:
            largest = sorted(usable, key=lambda i: (shapes[i].whole.rank, shapes[i].free.rank))[-MOST_GENERAL:]
            covered = {i: _count_contained(i, usable, shapes, side.nested[i]) for i in largest}
            side.general = max(covered, key=lambda i: (covered[i] == len(usable), shapes[i].whole.rank, covered[i]))
            side.general_nests_all = covered[side.general] == len(usable)

    def _build(self, k: int) -> dict[int, Size]:
        """Return the size of each sub-model that has a design, refusing any whose likelihoods cannot be compared."""
        name = self.names[k]
        side = self.sides[k]
        sizes = {}
        subjects: dict[Subject, tuple[Problem, str]] = {}
        for i, formula in enumerate(side.formulas):
            try:
                design = self.design(k, i)
            except DataError as error:
                side.failures[i] = str(error)
                continue
            problem = self.whole.with_designs({name: design})
            refuse_boost_only(problem)
            self.cautions |= dict.fromkeys(cautions_of([design]))
            subjects.setdefault(problem.subject, (problem, f"'{name} ~ {formula.text}'"))
            sizes[i] = Size(design.size, design.columns.width)
            if design.curves:
                side.penalised.append(i)
        if len(subjects) > 1:
            (first, first_text), *others = subjects.values()
            for problem, text in others:
                if first.identity.difference(problem.identity) is not None:
                    raise DataError(
                        f"The likelihoods cannot be compared: {first_text} gives that of {first.subject} and {text} "
                        f"gives that of {problem.subject}."
                    )
        return sizes

    def _shapes(self, k: int, sizes: Mapping[int, Size]) -> dict[int, Shape]:
        name = self.names[k]
        effects = self.whole.heterogeneity
        most = Size(*map(max, zip(*sizes.values(), strict=True)))
        sketch = Sketch(self.whole.cells[name], most.columns, most.width)
        rng = np.random.default_rng(1)
        shapes = {}
        for i in sizes:
            design = self.design(k, i)
            matrix = sketch(design)
            # A logit-beta effect takes its shape from the intercept, so the reference cell is a part of the model.
            if effects is not None and isinstance(effects.distributions.get(name), Beta):
                matrix = np.vstack([matrix, design.basis.transform[:1].sum(axis=0)])
            shapes[i] = Shape.of(design, matrix, rng)
        return shapes

    def _agree_where_missing(self, k: int, i: int, j: int) -> bool:
        """Whether two sub-models that agree at the recorded values of a latent covariate do so at all others."""
        latent = latent_covariate(self.whole)
        if latent is None or latent.process is None:
            return True
        first, second = (self.sides[k].formulas[own] for own in (i, j))
        if latent.name not in (*first.names(), *second.names()):
            return True
        cells = self.whole.cells[self.names[k]]
        slot, unit = cells.free_cells()
        rng = np.random.default_rng(0)
        some = rng.integers(len(slot), size=4 * latent.bins.n + 4 * self.design(k, i).size)
        frame = cells.values([*cells.discrete, *cells.continuous], unit[some], slot[some])
        frame[latent.name] = np.resize(latent.bins.midpoints, len(some))
        designs = [self.design(k, own) for own in (i, j)]
        ours, theirs = (Shape.of(design, design.rows(frame, len(some))[0], rng) for design in designs)
        return ours.equals(theirs)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_designs": {}, "_bytes": 0, "_layouts": {self._everything: self.whole}}

    @property
    def whole(self) -> Problem:
        """The model laid out for every variable."""
        return self._layouts[self._everything]

    @property
    def n_candidates(self) -> int:
        """The number of combinations of the distinct sub-models that the user listed."""
        return math.prod(len(side.candidates) for side in self.sides)

    @property
    def example(self) -> Problem:
        """A candidate that can be built. The likelihoods of all the others are of the same thing."""
        return self.problem(tuple(side.general for side in self.sides))

    def _layout(self, kinds: int) -> Problem:
        """Return the cells for some kinds of variable. The designs are not moved, since a candidate brings its own."""
        if kinds not in self._layouts:
            variables = [name for name in self._variables if not self._bit.get(name, 0) & ~kinds]
            base = self.base
            spec = base.spec.with_variables(variables, sorted(self._categorical & set(variables)))
            self._layouts[kinds] = base.on(base.family.lay_out(base.histories, spec), base.dataset)
        return self._layouts[kinds]

    def design(self, k: int, i: int, kinds: int | None = None) -> Design:
        """Return the design of sub-model `i` of parameter `k`, by default on the layout for every variable."""
        key = (self._everything if kinds is None else kinds, k, i)
        if key not in self._designs:
            name = self.names[k]
            side = self.sides[k]
            if i in side.failures:
                raise DataError(side.failures[i])
            if key[0] == self._everything:
                design = self.whole.design(name, side.formulas[i])
            else:
                design = self.design(k, i).on(self._layout(key[0]).cells[name])
            self._designs[key] = design
            self._bytes += _footprint(design)
            while self._bytes > CACHE_BYTES and len(self._designs) > 1:
                self._bytes -= _footprint(self._designs.pop(next(iter(self._designs))))
        return self._designs[key]

    def problem(self, choice: Choice) -> Problem:
        """Return one candidate."""
        kinds = 0
        for needs, i in zip(self._needs, choice, strict=True):
            kinds |= needs[i]
        designs = {self.names[k]: self.design(k, i, kinds) for k, i in enumerate(choice)}
        return self._layout(kinds).with_designs(designs)

    def penalised(self, choice: Choice) -> bool:
        """Return whether a candidate has a penalty."""
        return any(i in side.penalised for side, i in zip(self.sides, choice, strict=True))

    def texts(self, choice: Choice) -> list[str]:
        """Return the right-hand sides of a candidate."""
        return [side.formulas[i].text for side, i in zip(self.sides, choice, strict=True)]

    def carry(self, theta: Array, source: Choice, target: Choice) -> Array:
        """Return the working coefficients of `target` that give the values of `theta` in a model nested in it."""
        parts = []
        slices = self.problem(source).coefficients.slices
        for k, (i, j) in enumerate(zip(source, target, strict=True)):
            own = theta[slices[self.names[k]]]
            if i != j:
                small = self.design(k, i)
                large = self.design(k, j)
                sketch = Sketch(large.cells, large.size, max(small.columns.width, large.columns.width))
                own = np.linalg.lstsq(sketch(large), sketch(small) @ own, rcond=RANK)[0]
            parts.append(own)
        return np.concatenate(parts)

    def position(self, name: str) -> int:
        """Return the place of a parameter in a `Choice`."""
        name = self.base.parameter(name)
        if name not in self.names:
            raise FormulaError(f"{name} has no formula in this model.")
        return self.names.index(name)


def _kinds_of(variables: Sequence[str], whole: Problem) -> dict[str, str]:
    """Return the kind of each variable that makes a layout cost more."""
    discrete = whole.units.discrete
    kinds = {}
    for name in variables:
        if name in discrete:
            kinds[name] = "groups" if len(discrete[name].levels) <= FEW_LEVELS else f"levels of {name}"
        elif name in whole.spec.covariates:
            kinds[name] = "continuous"
        elif name not in (*TIME_VARIABLES, *whole.spec.occasion_columns):
            kinds[name] = "age" if name in AGE_VARIABLES else "design"
    return kinds


def _count_contained(i: int, usable: Sequence[int], shapes: Mapping[int, Shape], spanned: Array) -> int:
    """Return how many of `usable` are special cases of sub-model `i`, whose columns span those of `spanned`."""
    inner = np.intersect1d(usable, spanned).tolist()
    return sum(shapes[i].contains(shapes[j]) for j in inner) if shapes[i].curves else len(inner)


def _footprint(design: Design) -> int:
    columns = design.columns
    arrays = (design.index, columns.table, columns.row_columns, columns.cell_columns, *design.entries)
    return 10_000 + sum(array.nbytes for array in arrays) + 8 * design.n_cells * columns.width**2
