"""Writing sets of candidate sub-models."""

from __future__ import annotations

import ast
import itertools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from mrstats.common.errors import FormulaError, suggest, warn
from mrstats.common.limits import MAX_SUBMODELS, check_limit
from mrstats.design.formulas.formula import Term, parse, syntax
from mrstats.estimate.parallel import check_count

Terms = str | Sequence[str]


def right_hand_sides(given: Terms, what: str) -> list[str]:
    """Return one right-hand side, or several, as a list."""
    texts = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if not texts or isinstance(given, Mapping) or not all(isinstance(text, str) for text in texts):
        raise FormulaError(f"{what} must be a right-hand side or a list of them, such as ['1', 'time'], not {given!r}.")
    sides = [text.strip().removeprefix("~").strip() for text in texts]
    for side in sides:
        if whole := re.fullmatch(r"\w+\s*~(.*)", side, re.DOTALL):
            raise FormulaError(f"{what}: give right-hand sides only, as {whole[1].strip()!r} and not {side!r}.")
    return sides


def _terms(given: Terms, what: str) -> list[Term]:
    if isinstance(given, Sequence) and not given:
        return []
    formula = parse(" + ".join(f"({text})" for text in right_hand_sides(given, what)))
    for text in formula.translation.idle:
        warn(f"In '{formula.text}', {text}")
    terms = formula.terms
    if Term(()) not in terms:
        raise FormulaError(f"{what} cannot remove the intercept here. List such sub-models yourself.")
    return list(terms[1:])


def _join(terms: Iterable[Term]) -> str:
    return " + ".join(dict.fromkeys(term.label for term in terms)) or "1"


def _powers(term: Term) -> dict[str, int]:
    """Return the power of each factor, reading ``I(x**2)`` as x squared."""
    powers: dict[str, int] = {}
    for code in term.factors:
        match syntax(code):
            case ast.Call(
                func=ast.Name(id="I"), args=[ast.BinOp(left=base, op=ast.Pow(), right=ast.Constant(value=int(power)))]
            ) if power > 0:
                name = ast.unparse(base)
            case tree:
                name = ast.unparse(tree)
                power = 1
        powers[name] = powers.get(name, 0) + power
    return powers


def _is_margin(low: Term, high: Term) -> bool:
    ours = _powers(low)
    theirs = _powers(high)
    return ours != theirs and all(power <= theirs.get(name, 0) for name, power in ours.items())


def subsets(
    terms: Terms, *, always: Terms = (), exclusive: Sequence[Terms] | str = (), max_terms: int | None = None
) -> list[str]:
    """Return every sub-model that some of `terms` make, smallest first.

    Marginality is respected: ``sex:time`` comes only with ``sex`` and ``time``, and ``I(x**2)`` only with ``x``, if
    those are among the terms.

    Parameters
    ----------
    terms : str or list of str
        A right-hand side, such as ``"sex * time + weight"``.
    always : str or list of str, optional
        Terms that every sub-model has, together with their margins.
    exclusive : list, optional
        Groups of terms, such as ``[["time", "Time", "flood"]]``. A sub-model has at most one term of each group.
    max_terms : int, optional
        The most terms in a sub-model, besides those that are always in.

    Returns
    -------
    list of str

    Examples
    --------
    >>> import mrstats as mr
    >>> mr.subsets("sex * Time")
    ['1', 'sex', 'Time', 'sex + Time', 'sex + Time + sex:Time']
    """
    kept = _terms(always, "always")
    pool = list({frozenset(term.factors): term for term in [*kept, *_terms(terms, "terms")]}.values())
    pool.sort(key=lambda term: sum(_powers(term).values()))
    place = {frozenset(term.factors): i for i, term in enumerate(pool)}
    margins = [{i for i, low in enumerate(pool) if _is_margin(low, term)} for term in pool]
    clashes = _clashes(pool, place, exclusive)
    asked = [place[frozenset(term.factors)] for term in kept]
    core = set(asked).union(*(margins[i] for i in asked))
    if any(clashes[i] & core for i in core):
        raise FormulaError("always= has terms that exclusive= keeps apart.")
    most = len(pool) if max_terms is None else check_count("max_terms", max_terms, 0)
    found: list[tuple[int, ...]] = [()]
    for i in range(len(pool)):
        if i in core or clashes[i] & core:
            continue
        needed = margins[i] - core
        found += [(*s, i) for s in found if len(s) < most and needed.issubset(s) and clashes[i].isdisjoint(s)]
        check_limit(len(found), MAX_SUBMODELS, "sub-models so far", "Use max_terms=, always= or exclusive=.")
    return [_join(pool[i] for i in sorted({*core, *s})) for s in sorted(found, key=lambda s: (len(s), s))]


def _clashes(pool: list[Term], place: Mapping[frozenset[str], int], exclusive: Sequence[Terms] | str) -> list[set[int]]:
    """Return, for each term of `pool`, the places of those that `exclusive` keeps it apart from."""
    clashes: list[set[int]] = [set() for _ in pool]
    for group in _groups(exclusive):
        unknown = [term.label for term in group if frozenset(term.factors) not in place]
        if unknown:
            hint = suggest(unknown[0], (known.label for known in pool))
            raise FormulaError(f"{unknown[0]!r} in exclusive= is not one of the terms. {hint}")
        members = {place[frozenset(term.factors)] for term in group}
        for i in members:
            clashes[i] |= members - {i}
    return clashes


def _groups(exclusive: Sequence[Terms] | str) -> list[list[Term]]:
    groups = [_terms(group, "exclusive") for group in ([exclusive] if isinstance(exclusive, str) else exclusive)]
    if all(len(group) == 1 for group in groups):  # a flat list is one group
        return [[group[0] for group in groups]]
    return groups


def product(*parts: Terms | Mapping[Any, Terms], by: str | None = None) -> list[str]:
    """Return the sub-models made by adding one choice from each part.

    Parameters
    ----------
    *parts : list of str, or dict
        A list holds the alternatives for one part of the sub-model. A dict holds a list for each level of `by`: each
        level gets its own intercept, and the terms of its list apply to it alone.
    by : str, optional
        The variable whose levels are the keys of a dict, such as ``"age"``.

    Returns
    -------
    list of str

    Examples
    --------
    >>> import mrstats as mr
    >>> mr.product(["1", "sex"], ["Time", "time"])
    ['Time', 'time', 'sex + Time', 'sex + time']
    >>> mr.product({0: ["1", "ice"], 1: ["1"]}, by="age")
    ['age', 'age + I(1 * (age == 0)):ice']
    """
    if (by is None) == any(isinstance(part, Mapping) for part in parts):
        raise FormulaError("by= goes with a dict of sub-models by level: product({0: [...], 1: [...]}, by='age').")
    choices: list[list[list[Term]]] = []
    for part in parts:
        if not isinstance(part, Mapping):
            choices.append([_terms(text, "A part") for text in right_hand_sides(part, "A part")])
            continue
        variable = by if str(by).isidentifier() else f"Q({str(by).strip('`')!r})"
        is_factor = by in ("age", "cohort", "time") or all(isinstance(level, str) for level in part)
        choices.append([[Term((f"{variable}" if is_factor else f"C({variable})",))]])
        for level, own in part.items():
            inside = f"I(1 * ({variable} == {level.item() if hasattr(level, 'item') else level!r}))"
            sides = [_terms(text, "A part") for text in right_hand_sides(own, f"The part for {by} = {level}")]
            choices.append([[Term((inside, *term.factors)) for term in terms] for terms in sides])
    check_limit(math.prod(map(len, choices)), MAX_SUBMODELS, "sub-models", "Give fewer alternatives.")
    return list(dict.fromkeys(_join(itertools.chain(*chosen)) for chosen in itertools.product(*choices)))
