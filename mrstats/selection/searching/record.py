"""The saved record of a search's candidates and fits."""

from __future__ import annotations

import numpy as np

from mrstats.design.formulas.gate import screened_by
from mrstats.estimate.parallel import one_blas_thread
from mrstats.models.record import read_constants, write_constants
from mrstats.problem.screen import screen_for
from mrstats.selection.searching.ledger import Counter, Fitter, Ledger, Outcome, one_of_each, reproduces
from mrstats.selection.searching.space import Choice, ModelSpace
from mrstats.selection.searching.strategies import Strategy
from mrstats.storage.checks import changed
from mrstats.storage.records import Fields, Loading, numbers, referred, typed


def write_ledger(ledger: Ledger, strategy: Strategy) -> Fields:
    """Return the fields that say what was searched, how, and what each fit gave."""
    space = ledger.space
    candidates = {}
    general = {}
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
    }


def read_choices(fields: Fields, name: str, space: ModelSpace) -> list[Choice]:
    """Return a field that has a row of sub-models for each model."""
    table = numbers(fields, name, None, len(space.names), dtype=int)
    if (table < 0).any() or (table >= [len(side.formulas) for side in space.sides]).any():
        raise ValueError(f"its field {name!r} refers to a sub-model that it does not have")
    return list(map(tuple, table.tolist()))


def read_space(fields: Fields, loading: Loading) -> ModelSpace:
    """Build the candidates of a record."""
    base = referred(fields, "model").problem
    constants = read_constants(fields, loading)
    candidates = typed(fields, "candidates", dict)
    general = typed(fields, "general", dict)
    known = base.spec.scope | constants
    with screened_by(None if loading.trusted else screen_for(base.dataset, base.options, known, base.family)):
        space = ModelSpace(base, candidates, general, constants)
    if space.names != list(candidates):
        raise changed(f"it has the parameters {', '.join(space.names)}")
    return space


def read_ledger(fields: Fields, space: ModelSpace, c_hat: float) -> Ledger:
    """Return the fits of a record, having checked one of each sub-model."""
    ledger = Ledger(Fitter(space, fields["smoothing"], typed(fields, "maxiter", int), c_hat))
    outcomes = _outcomes(fields, space)
    sound = [choice for choice, outcome in outcomes.items() if not outcome.failure]
    for choice in one_of_each(sound):
        if not reproduces(space, choice, outcomes[choice]):
            raise changed(f"the estimates of {' and '.join(space.texts(choice))} no longer give their log-likelihood")
    if not typed(fields, "counted", bool):
        with one_blas_thread():
            count = Counter(space, 0)
            for choice in sound:
                outcomes[choice] = count((choice, outcomes[choice])) or outcomes[choice]
    for choice, outcome in outcomes.items():
        ledger.enter(choice, outcome)
    return ledger


def _outcomes(fields: Fields, space: ModelSpace) -> dict[Choice, Outcome]:
    fitted = read_choices(fields, "fitted", space)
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
