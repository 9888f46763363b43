"""The operators between a formula's terms: R's forms of them, how many terms they give, and which give none."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple, TypeAlias

from mrstats.common.errors import FormulaError
from mrstats.common.limits import MAX_TERMS
from mrstats.design.formulas.advice import random_slope
from mrstats.design.formulas.pieces import inside, is_number, joined, pieces, split, tokens
from mrstats.design.formulas.rsyntax import COMPARISONS, as_python

Terms: TypeAlias = dict[frozenset[str], tuple[str, ...]]  # in order, each with its factors in order
MOST_PAIRS = 200 * MAX_TERMS  # of terms that one operator may multiply, however few of the products differ
MOST_REPEATS = 1000  # formulaic lists every sequence of factors in a power, so one with more is written out for it
_LOGICAL = frozenset({*COMPARISONS, "&", "&&", "!"})


class Translation(NamedTuple):
    """A right-hand side as its engine must read it, and a sentence on each part of it that has no effect."""

    text: str
    idle: tuple[str, ...]


class _Part(NamedTuple):
    text: str
    terms: Terms  # without the intercept


@lru_cache(maxsize=4096)
def translate(text: str, engine: str) -> Translation:
    """Return a right-hand side in the engine's syntax, refusing one with too many terms. Nothing is evaluated."""
    reader = _Reader(engine)
    try:
        written = reader.sum(pieces(text)).text
    except FormulaError as error:
        raise FormulaError(f"Cannot parse '{text}': {error}") from None
    except RecursionError:
        raise FormulaError(f"Cannot parse '{text}': it is nested too deeply.") from None
    if tokens(written) == tokens(text):
        written = text  # with the user's own spacing
    return Translation(written, tuple(reader.idle))


class _Reader:
    """Reads the operators from the loosest to the tightest. What is malformed is left for the engine to refuse."""

    def __init__(self, engine: str) -> None:
        self.engine = engine
        self.idle: list[str] = []
        self._places: dict[str, int] = {}  # of each factor, by its first appearance

    def sum(self, items: Sequence[str]) -> _Part:
        if "~" in items[1:] and "," in items:
            raise FormulaError("separate the formulas of different parameters with ';', as in 'phi ~ time; p ~ 1'.")
        if len(items) > 2 and items[0] == "1" and items[1] in ("|", "||"):
            return self._random(items[2:])
        has_bar = "||" in items or ("|" in items and self.engine == "formulaic")
        if has_bar and not any(token in COMPARISONS or token == "%in%" for token in tokens(" ".join(items))):
            raise FormulaError(random_slope(" ".join(items)))
        runs, signs = split(items, ("+", "-"))
        parts = [self._product(run) for run in runs]
        terms = dict(parts[0].terms)
        for sign, part in zip(signs, parts[1:], strict=True):
            if sign == "+":
                terms = _limited(terms | {key: term for key, term in part.terms.items() if key not in terms})
                continue
            if part.terms and part.terms.keys().isdisjoint(terms):
                self.idle.append(
                    f"'- {part.text}' has no effect: a minus sign removes a term, and there is no such term before it. "
                    "For a difference, write I(a - b)."
                )
            terms = {key: term for key, term in terms.items() if key not in part.terms}
        return _Part(joined([part.text for part in parts], signs).strip(), terms)

    def _random(self, groups: Sequence[str]) -> _Part:
        """Read what follows the bar of ``(1 | g)``."""
        terms = self.sum(groups).terms
        if not terms:
            raise FormulaError("a variable must follow the bar, as in (1 | time).")
        return _listed(self._factor(f"re({', '.join(term)})") for term in terms.values())

    def _product(self, items: Sequence[str]) -> _Part:
        return self._chain(items, ("*", "/"), self._nesting)

    def _nesting(self, items: Sequence[str]) -> _Part:
        runs, between = split(items, ("%in%",))
        if between and _lists_values(runs[-1]):
            return self._expression(items)
        inner, *outers = (self._chain(run, (":",), self._power) for run in runs)
        for outer in outers:
            if not (inner.terms and outer.terms):
                raise FormulaError("%in% needs a term on each side, as in time %in% sex.")
            within = _factors(outer.terms)
            inner = _listed(sorted({*term, *within}, key=self._places.__getitem__) for term in inner.terms.values())
        return inner

    def _chain(self, items: Sequence[str], operators: Sequence[str], read: Callable[[Sequence[str]], _Part]) -> _Part:
        runs, between = split(items, operators)
        parts = [read(run) for run in runs]
        terms = parts[0].terms
        for operator, left, right in zip(between, parts, parts[1:], strict=False):
            if len(right.terms) == 1 and right.terms.keys() == terms.keys():
                self._note_power(f"{left.text}{operator}{right.text}", right.terms, "2")
            terms = _combined(terms, operator, right.terms)
        return _Part(joined([part.text for part in parts], between), terms)

    def _power(self, items: Sequence[str]) -> _Part:
        if "^" in items and not _LOGICAL.isdisjoint(items):
            return self._expression(items)
        if len(items) < 3 or items[-2] not in ("**", "^"):
            return self._atom(items)
        exponent = (inside(items[-1]) or items[-1]).strip()
        if items[-2] == "^" and not is_number(exponent):
            return self._atom(items)
        base = self._power(items[:-2])
        degree = int(exponent) if exponent.isdecimal() else 0
        if not degree:
            raise FormulaError(f"for a power of a variable, write I({' '.join(items)}).")
        if len(base.terms) == 1 and degree > 1:
            self._note_power("".join(items), base.terms, exponent)
        terms = base.terms
        for _ in range(min(degree, len(base.terms)) - 1):
            terms = _crossed(base.terms, terms)
        repeats = max(len(base.terms), 2) ** min(degree, MOST_REPEATS)
        if self.engine == "formulaic" and repeats > MOST_REPEATS:
            return _listed(terms.values())
        return _Part(f"{base.text} ** {exponent}", terms)

    def _note_power(self, written: str, terms: Terms, exponent: str) -> None:
        (factors,) = terms.values()
        base = factors[0] if len(factors) == 1 else f"({' * '.join(factors)})"
        self.idle.append(
            f"{written} is just {':'.join(factors)}, since outside I() a term crossed with itself is that term. "
            f"For a power, write I({base}^{exponent})."
        )

    def _atom(self, items: Sequence[str]) -> _Part:
        if not items:
            return _Part("", {})
        if list(items) == ["."]:
            raise FormulaError("'.' does not stand for other columns here. Name the terms, or write 1 for a constant.")
        if len(items) > 2 and items[0] == "1" and items[1] == "|":
            return self._random(items[2:])
        if len(items) == 1 and is_number(items[0]):
            if float(items[0]) not in (0, 1):
                raise FormulaError(f"{items[0]} is not a term. Put arithmetic inside I(), as in I(x / {items[0]}).")
            return _Part(items[0], {})
        within = inside(items[0].removeprefix("learner")) if len(items) == 1 else None
        if within is not None:
            prefix = "learner" if items[0].startswith("learner") else ""
            part = self.sum(pieces(within))
            return _Part(f"{prefix}({part.text})", part.terms)
        code = as_python(" ".join(items), self.engine == "patsy")
        if len(items) > 1 and not {*_LOGICAL, "^", "|", "||"}.isdisjoint(items):
            bare = self.engine == "patsy" and not code.startswith("(") and "!" not in items  # as patsy reads x > 3
            return self._single(code if bare else f"I({code})")
        return self._single(code)

    def _expression(self, items: Sequence[str]) -> _Part:
        """Read a condition that stands as a term, where the engine would take its operators for a formula's."""
        code = as_python(" ".join(items), self.engine == "patsy")
        return self._single(f"I({code})")

    def _single(self, code: str) -> _Part:
        return _Part(code, _terms([self._factor(code)]))

    def _factor(self, code: str) -> tuple[str]:
        self._places.setdefault(code, len(self._places))
        return (code,)


def _lists_values(items: Sequence[str]) -> bool:
    """Return whether the right of ``%in%`` holds values, as ``c(2, 3)`` and ``2:4`` do, and not terms."""
    first = items[0] if items else ""
    if (within := inside(first)) is not None:
        return _lists_values(pieces(within))
    return first.startswith(("c(", "[", "'", '"')) or is_number(first)


def _limited(terms: Terms) -> Terms:
    if len(terms) > MAX_TERMS:
        raise _too_many()
    return terms


def _too_many() -> FormulaError:
    return FormulaError(
        f"it expands to too many terms, and the limit is {MAX_TERMS:,}. Lower the power, or cross fewer terms."
    )


def _terms(products: Iterable[Sequence[str]]) -> Terms:
    terms: Terms = {}
    for factors in products:
        key = frozenset(factors)
        if key not in terms:
            terms[key] = tuple(dict.fromkeys(factors))
            _limited(terms)
    return terms


def _crossed(left: Terms, right: Terms) -> Terms:
    if len(left) * len(right) > MOST_PAIRS:
        raise _too_many()
    return _terms(a + b for a, b in itertools.product(left.values(), right.values()))


def _factors(terms: Terms) -> list[str]:
    return [factor for term in terms.values() for factor in term]


def _combined(left: Terms, operator: str, right: Terms) -> Terms:
    """Return the terms of ``left / right``, ``left * right`` or ``left:right``."""
    if operator == "/":
        whole = _factors(left)
        nested = [(*whole, *term) for term in right.values()]
        return _terms([*left.values(), *nested])
    if operator == "*":
        return _terms([*left.values(), *right.values(), *_crossed(left, right).values()])
    if left and right:
        return _crossed(left, right)
    return left or right  # one side is the intercept


def _listed(products: Iterable[Sequence[str]]) -> _Part:
    terms = _terms(products)
    text = " + ".join(":".join(term) for term in terms.values())
    return _Part(f"({text})", terms)
