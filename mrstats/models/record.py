"""The record of a model: what `from_formula` was given, the meaning of its coefficients, and a value to check it by.

Every array of coefficients in a file is in the coordinates that the model's record defines. The rebuilt model takes
those coordinates over, so it does not matter which it would have chosen itself, in this release and with this LAPACK.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, NoReturn

import numpy as np
import pandas as pd

from mrstats.common.errors import DataError
from mrstats.common.legacy import OPTION as LEGACY_OPTION
from mrstats.common.typing import Array
from mrstats.data.snapshot import snapshot
from mrstats.design.design import Design
from mrstats.design.formulas.formula import names_in, parse, statements
from mrstats.design.formulas.gate import screened_by
from mrstats.design.formulas.scope import engine_names
from mrstats.design.formulas.screening import untrusted
from mrstats.problem.abilities import HasLatentCovariate
from mrstats.problem.problem import Problem
from mrstats.problem.screen import screen_for
from mrstats.problem.setup import Dataset
from mrstats.storage.archive import Packer
from mrstats.storage.checks import changed, check_llf
from mrstats.storage.options import encode_option, public_classes, public_name
from mrstats.storage.records import Fields, Loading, Outside, numbers, typed
from mrstats.storage.values import Encoder, UnsaveableError

if TYPE_CHECKING:
    from mrstats.models.base import Model

SAME_BINS = 1e-12  # bounds that differ by this share of their size differ only by rounding


def _is_plain(value: object) -> bool:
    def refuse(item: object) -> NoReturn:
        raise UnsaveableError

    try:
        Encoder(Packer(), refuse)(value)
    except UnsaveableError:
        return (encode_option(value) or {}).get("type") == "numpy"
    return True


def write_constants(problem: Problem, texts: Iterable[str]) -> dict[str, object]:
    """Return what some formulas of a model took from the user's namespace."""
    spec = problem.spec
    found = [names_in(code) for text in texts for code in parse(text, spec.engine, spec.legacy).factors]
    used = {name for names in found for name in (*names.values, *names.functions)}
    own = engine_names(spec.engine)
    taken = {name: value for name, value in spec.scope.items() if name in used and value is not own.get(name, own)}
    return {name: value if _is_plain(value) else Outside(value) for name, value in taken.items()}


def _bins(problem: Problem) -> list[float] | None:
    """Return the number and the range of a latent covariate's bins, which by default are chosen from the data."""
    family = problem.family.ability(HasLatentCovariate)
    return None if family is None or family.bins is None else list(family.bins)


def _data(model: Model) -> Dataset:
    """Return what `model.dataset` shows, without making a copy for each model of the same data."""
    return snapshot(model.dataset) if "dataset" in vars(model) else model.problem.dataset


def write_model(model: Model) -> Fields:
    """Return the record of a model."""
    problem = model.problem
    name = public_name(model)
    if name is None:
        raise UnsaveableError(f"{problem.name} is not one of mrstats' own models, so it cannot be saved.")
    probe = _probe(problem)
    formulas = {name: design.formula.text for name, design in problem.designs.items()}
    return {
        "class": name,
        "data": _data(model),
        "formulas": formulas,
        "options": {name: value for name, value in problem.options.items() if name != LEGACY_OPTION},
        "legacy": problem.legacy.active,
        "constants": write_constants(problem, formulas.values()),
        "variables": sorted(problem.spec.variables),
        "discrete_variables": sorted(problem.spec.categorical),
        "latent_bins": _bins(problem),
        "coordinates": {
            name: {"names": design.names, "transform": design.basis.transform}
            for name, design in problem.designs.items()
        },
        "smoothing_labels": problem.coefficients.penalty_labels,
        "probe": probe,
        "probe_llf": problem.likelihood.objective(probe)[0],
    }


def _probe(problem: Problem) -> Array:
    """Return a point at which the likelihood depends on every column. At an optimum, a small change would not show."""
    start = problem.coefficients.start
    step = np.sin(1.0 + np.arange(len(start))) / np.sqrt(1 + len(start))
    for _ in range(20):
        if np.isfinite(problem.likelihood.objective(start + step)[0]):
            break
        step /= 2
    return start + step


def read_model(base: type[Model], fields: Fields, loading: Loading) -> Model:
    """Build the model of a record, which must name a public subclass of `base`."""
    kind = public_classes()[fields["class"]]
    if not issubclass(kind, base):
        raise ValueError(f"{fields['class']} is not a model")
    formulas = typed(fields, "formulas", dict)
    options = typed(fields, "options", dict)
    if typed(fields, "legacy", bool):
        options = options | {LEGACY_OPTION: True}
    constants = read_constants(fields, loading)
    lines = _lines(formulas)
    with screened_by(None if loading.trusted else screen_for(fields["data"], options, constants)):
        problem = _rebuilt(lambda own: kind(lines, fields["data"], eval_env=constants, **own), options, fields)
        _check(problem, fields)
    loading.notes.extend(problem.legacy.notes)
    found = problem.as_model()
    assert isinstance(found, base)
    return found


def _lines(formulas: Mapping[str, str]) -> list[str]:
    """Return the formulas as a model takes them, refusing one that would be read as several."""
    lines = []
    for name, text in formulas.items():
        line = f"{name} ~ {text}"
        if "~" in name or not isinstance(text, str) or len(statements(line)) != 1:
            raise ValueError("a formula is not for one parameter")
        lines.append(line)
    return lines


def _rebuilt(build: Callable[[Fields], Model], options: Fields, fields: Fields) -> Problem:
    """Return the problem that `build` makes from the options, with the saved bins, variables and coordinates."""
    problem = build(options).problem
    bins = fields["latent_bins"]
    if bins is not None and not np.allclose(_bins(problem) or 0, bins, SAME_BINS, 0):
        latent = {name: replace(process, bins=bins[0], bounds=bins[1:]) for name, process in options["latent"].items()}
        problem = build(options | {"latent": latent}).problem
    # A model that came from a search or from boosting keeps the variables of the terms that it left out.
    variables = typed(fields, "variables", list)
    discrete = typed(fields, "discrete_variables", list)
    if set(variables) - problem.spec.variables or set(discrete) - problem.spec.categorical:
        problem = problem.with_variables(variables, discrete)
    return _in_coordinates(problem, fields["coordinates"])


def _check(problem: Problem, fields: Fields) -> None:
    """Refuse a problem that is not the one that was saved."""
    if problem.coefficients.penalty_labels != fields["smoothing_labels"]:
        raise changed("its smooth terms differ")
    probe = numbers(fields, "probe", problem.coefficients.size)
    saved_llf = typed(fields, "probe_llf", float)
    check_llf(problem.likelihood.objective(probe)[0], saved_llf)


def read_constants(fields: Fields, loading: Loading) -> dict[str, object]:
    """Return the namespace of the formulas: the saved constants, and from the caller only what could not be saved."""
    found = {}
    for name, value in typed(fields, "constants", dict).items():
        if isinstance(value, Outside):
            if not loading.trusted:
                raise untrusted(f"A saved formula uses {name}, which was defined outside it.")
            if value.value is None and name not in loading.namespace:
                raise DataError(
                    f"A saved formula uses {name}, which a file cannot hold. Define or import {name} as it was when "
                    f"the model was fitted, then load again; or pass eval_env={{{name!r}: ...}}."
                )
            value = loading.namespace[name] if value.value is None else value.value
        found[name] = value
    return found


def _in_coordinates(problem: Problem, coordinates: Mapping[str, Fields]) -> Problem:
    """Return the problem with the saved columns and transforms in place of its own."""
    if list(coordinates) != list(problem.designs):
        raise changed(f"it has the parameters {', '.join(problem.designs)}")
    return problem.with_designs({name: _design(problem.designs[name], saved) for name, saved in coordinates.items()})


def _design(design: Design, saved: Fields) -> Design:
    names = typed(saved, "names", list)
    kept = design.basis.kept
    transform = numbers(saved, "transform", len(names), len(names))
    if np.tril(transform, -1).any() or not np.diag(transform).all():
        raise ValueError("a transform is not upper triangular and invertible")
    if names != design.names:
        kept = pd.Index(design.basis.encoding.names).get_indexer(names)
        if (np.diff(kept, prepend=-1) <= 0).any():
            raise changed(f"the columns of '{design.formula.text}' differ")
    elif np.array_equal(transform, design.basis.transform):
        return design
    other = copy.copy(design)
    other.basis = replace(design.basis, kept=kept, transform=transform)
    return other.on(design.cells)
