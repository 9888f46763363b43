"""The records of searches, comparisons and checks of fit."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mrstats.estimate.parallel import one_blas_thread
from mrstats.export.models import changed, read_constants, screen_for, write_constants
from mrstats.export.records import Fields, Kind, Loading, numbers, typed
from mrstats.models.base import Model
from mrstats.results.fitted import Results
from mrstats.selection.averaging.ranking import Criterion
from mrstats.selection.check import FitCheck
from mrstats.selection.compare import Comparison
from mrstats.selection.gof import GoodnessOfFit
from mrstats.selection.search import Search
from mrstats.selection.searching.ledger import Counter, Fitter, Ledger, Outcome, one_of_each, reproduces
from mrstats.selection.searching.space import Choice, ModelSpace
from mrstats.selection.searching.strategies import Strategy
from mrstats.selection.selection import Selection


def _write_criterion(selection: Selection) -> Fields:
    return {"criterion": selection.criterion, "c_hat": selection.c_hat}


def _read_criterion(fields: Fields) -> Criterion:
    name = typed(fields, "criterion", str)
    return Criterion.of(name, typed(fields, "c_hat", float) if name.startswith("q") else None)


def _write_search(search: Search) -> Fields:
    ledger, space, strategy = search._ledger, search._ledger.space, search._strategy
    candidates, general = {}, {}
    for name, side in zip(space.names, space.sides, strict=True):
        candidates[name] = [formula.text for formula in side.formulas]
        if len(side.formulas) - 1 not in (*side.candidates, *side.same):
            general[name] = candidates[name].pop()
    values = [ledger.values[start:stop] for start, stop in zip(ledger.start, ledger.stop, strict=True)]
    return {
        "model": space.base.as_model(),
        "candidates": candidates,
        "general": general,
        "constants": write_constants(space.base, (formula.text for side in space.sides for formula in side.formulas)),
        "strategy": strategy.name,
        "min_weight": strategy.min_weight,
        "max_delta": strategy.max_delta,
        "smoothing": ledger.fitter.smoothing,
        "maxiter": ledger.fitter.max_steps,
        "fitted": np.array(list(ledger.rows), np.int32),
        "llf": np.array(ledger.llf),
        "edf": np.array(ledger.edf),
        "regular": np.array(ledger.regular, bool),
        "refitted_from": np.array(ledger.refitted_from),
        "smoothing_c_hat": np.array(ledger.c_hat),
        "counted": True,
        "failures": ledger.failures,
        "values": np.concatenate(values),
        "n_values": np.array(list(map(len, values))),
        "ranked": search._chosen,
        "screened": search._screened,
    } | _write_criterion(search)


def _choices(fields: Fields, name: str, space: ModelSpace) -> list[Choice]:
    table = numbers(fields, name, None, len(space.names), dtype=int)
    if (table < 0).any() or (table >= [len(side.formulas) for side in space.sides]).any():
        raise ValueError(f"its field {name!r} refers to a sub-model that it does not have")
    return list(map(tuple, table.tolist()))


def _read_search(fields: Fields, loading: Loading) -> Search:
    base, constants = typed(fields, "model", Model).problem, read_constants(fields, loading)
    candidates, general = typed(fields, "candidates", dict), typed(fields, "general", dict)
    if not loading.trusted:
        screen = screen_for(base.dataset, base.options, base.spec.scope | constants)
        for text in [*(text for texts in candidates.values() for text in texts), *general.values()]:
            screen.formula(text)
    space = ModelSpace(base, candidates, general, constants)
    if space.names != list(candidates):
        raise changed(f"it has the parameters {', '.join(space.names)}")
    criterion = _read_criterion(fields)
    ledger = Ledger(Fitter(space, fields["smoothing"], typed(fields, "maxiter", int), criterion.c_hat))
    outcomes = _outcomes(fields, space)
    sound = [choice for choice, outcome in outcomes.items() if not outcome.failure]
    for choice in one_of_each(sound):
        if not reproduces(space, choice, outcomes[choice]):
            raise changed(f"the estimates of {' and '.join(space.texts(choice))} no longer give their log-likelihood")
    if not typed(fields, "counted", bool):
        with one_blas_thread():
            outcomes |= {choice: Counter(space, 0)((choice, outcomes[choice])) or outcomes[choice] for choice in sound}
    for choice, outcome in outcomes.items():
        ledger.enter(choice, outcome)
    strategy = Strategy(typed(fields, "strategy", str), fields["min_weight"], fields["max_delta"])
    ranked, screened = (_choices(fields, name, space) for name in ("ranked", "screened"))
    search = Search(ledger, strategy, criterion, ranked, screened)
    loading.notes.extend([*base.legacy.notes, *search._outdated()])
    return search


def _outcomes(fields: Fields, space: ModelSpace) -> dict[Choice, Outcome]:
    fitted = _choices(fields, "fitted", space)
    n = len(fitted)
    failures = typed(fields, "failures", dict)
    llf, edf, floor = (numbers(fields, name, n, finite=False) for name in ("llf", "edf", "refitted_from"))
    c_hat = np.ones(n) if fields["smoothing_c_hat"] is None else numbers(fields, "smoothing_c_hat", n)
    regular = numbers(fields, "regular", n, dtype=bool)
    counts = numbers(fields, "n_values", n, dtype=int)
    values = np.split(numbers(fields, "values", int(counts.sum()), finite=False), np.cumsum(counts)[:-1])
    return {
        choice: Outcome(llf[i], edf[i], values[i].tolist(), bool(regular[i]), failures.get(i), floor[i], c_hat[i])
        for i, choice in enumerate(fitted)
    }


def _write_comparison(comparison: Comparison) -> Fields:
    return {"fits": list(comparison._fits), "names": comparison._names} | _write_criterion(comparison)


def _read_comparison(fields: Fields, loading: Loading) -> Comparison:
    fits, names = typed(fields, "fits", list), fields["names"]
    if not all(isinstance(fit, Results) for fit in fits) or (names is not None and len(names) != len(fits)):
        raise ValueError("its fits are not fits, or do not match their names")
    comparison = Comparison(fits, names, _read_criterion(fields))
    loading.notes.extend(comparison._doubts)
    return comparison


def _write_tests(tests: GoodnessOfFit) -> Fields:
    parts, groups = tests._source
    return {"tests": parts[["group", "test", "time", "statistic", "df", "sign", "method"]], "groups": groups}


def _read_tests(fields: Fields, _: Loading) -> GoodnessOfFit:
    return GoodnessOfFit(typed(fields, "tests", pd.DataFrame), typed(fields, "groups", pd.DataFrame))


def _write_check(check: FitCheck) -> Fields:
    first = check._seeds[0]
    return {"fit": check.results, "by": check._source.groups, "entropy": first.entropy, "key": first.spawn_key[:-1]}


def _read_check(fields: Fields, _: Loading) -> FitCheck:
    seed = np.random.SeedSequence(fields["entropy"], spawn_key=fields["key"])
    return FitCheck(typed(fields, "fit", Results), typed(fields, "by", list), seed)


KINDS = [
    Kind("search", Search, _write_search, _read_search),
    Kind("comparison", Comparison, _write_comparison, _read_comparison),
    Kind("goodness_of_fit", GoodnessOfFit, _write_tests, _read_tests),
    Kind("fit_check", FitCheck, _write_check, _read_check),
]
