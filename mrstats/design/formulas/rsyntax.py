"""R's operators within one expression, rewritten as Python with R's precedence."""

from __future__ import annotations

import keyword

from mrstats.common.errors import FormulaError
from mrstats.common.limits import MAX_OCCASIONS
from mrstats.design.formulas.advice import R_FUNCTIONS, R_SIGNS
from mrstats.design.formulas.pieces import inside, is_number, is_operand, joined, pieces, rebuilt, split, tokens

COMPARISONS = frozenset({"==", "!=", "<", "<=", ">", ">=", "in"})
_ARITHMETIC = frozenset({"+", "-", "*", "/", "//", "%", "**"})
_SEPARATORS = frozenset({",", "=", ":", "and", "or", "if", "else", "for"})
LONGEST = 200_000  # characters once ranges are written out, which each level of brackets around them reads again
MOST_GROWTH = 10  # times its own length, for a text that is long already
_SPELLINGS = {"&&": "&", "||": "|", "as.factor": "C"}


def as_python(text: str, backticks: bool = True, bracket: str = "(") -> str:
    """Return an expression in Python's syntax.

    A ``^`` remains only where both sides may be conditions, which is known once it is evaluated. Without `backticks`,
    names between them are left for a library that reads them. `bracket` is the one that the text stands in.
    """

    def inner(part: str, opening: str) -> str:
        return as_python(part, backticks, opening)

    def outer(token: str) -> str:
        return _token(token, backticks)

    items = [rebuilt(piece, outer, inner) for piece in pieces(text)]
    if bracket == "(":  # in other brackets a colon is Python's
        items = _ranges(items)
    if sum(map(len, items)) > max(LONGEST, MOST_GROWTH * len(text)):
        raise FormulaError("its ranges hold too many values. Write a range as (x >= 2) & (x <= 500).")
    runs, between = split(_memberships(_carets(items)), _SEPARATORS)
    return joined([_logic(run) for run in runs], between).strip()


def _token(token: str, backticks: bool) -> str:
    if token in R_SIGNS:
        raise FormulaError(R_SIGNS[token])
    if token.startswith(("as.", "is.")) and token in R_FUNCTIONS:  # not even valid Python, so never the user's own
        raise FormulaError(f"{token} is R's. {R_FUNCTIONS[token]}")
    if backticks and len(token) > 1 and token.startswith("`"):
        name = token[1:-1]
        return name if name.isidentifier() and not keyword.iskeyword(name) else f"Q({name!r})"
    if token.endswith("L") and token[:-1].isdecimal():
        return token[:-1]
    return _SPELLINGS.get(token, token)


def _ranges(items: list[str]) -> list[str]:
    """Write ``2:4`` as ``[2, 3, 4]``."""
    out: list[str] = []
    for item in items:
        if not (item.isdecimal() and _opens_range(out)):
            out.append(item)
            continue
        first = int(out[-2])
        last = int(item)
        if abs(last - first) >= MAX_OCCASIONS:
            raise FormulaError(f"{first}:{last} is too long a range. Write (x >= {first}) & (x <= {last}).")
        step = 1 if last >= first else -1
        out[-2:] = [str(list(range(first, last + step, step)))]
    if ":" in out and "lambda" not in out:
        raise FormulaError("a range takes figures, from 0 up, as 2:5 does. Otherwise write (x >= a) & (x <= b).")
    return out


def _opens_range(items: list[str]) -> bool:
    """Return whether some pieces end in figures and a colon, with no minus sign before them."""
    if len(items) < 2 or items[-1] != ":":
        return False
    signed = items[-3:-2] == ["-"]
    return items[-2].isdecimal() and not signed


def _is_condition(piece: str) -> bool:
    return not COMPARISONS.isdisjoint(pieces(inside(piece) or ""))


def _is_arithmetic(piece: str) -> bool:
    within = inside(piece)
    if within is None:
        return is_number(piece)
    items = pieces(within)
    if len(items) == 1:
        return _is_arithmetic(items[0])
    return not _ARITHMETIC.isdisjoint(items) and COMPARISONS.isdisjoint(items)


def _carets(items: list[str]) -> list[str]:
    """Write a power as ``**``, and bracket a caret that may be one, since Python's binds more loosely than ``+``."""
    items = list(items)
    for i in range(len(items) - 2, 0, -1):
        if items[i] != "^":
            continue
        left = items[i - 1]
        right = items[i + 1]
        before = items[max(i - 2, 0) : i - 1]
        after = items[i + 2 : i + 3]
        if _is_arithmetic(left) or _is_arithmetic(right) or right in ("+", "-") or after == ["**"]:
            items[i] = "**"
        elif is_operand(left) and is_operand(right):
            joins_conditions = _is_condition(left) and _is_condition(right)
            crowded = not {*_ARITHMETIC, "^", "%in%"}.isdisjoint(before + after)
            if crowded and not joins_conditions:
                items[i - 1 : i + 2] = [f"({left} ^ {right})"]
    return items


def _memberships(items: list[str]) -> list[str]:
    """Write ``x %in% values`` as ``np.isin(x, values)``."""
    while "%in%" in items:
        i = items.index("%in%")
        if i in (0, len(items) - 1):
            raise FormulaError("%in% needs something on each side, as in time %in% c(2, 3).")
        start = i - 1
        while start > 1 and items[start - 1] == "**":
            start -= 2
        tested = " ".join(items[start:i])
        items = [*items[:start], f"np.isin({tested}, {items[i + 1]})", *items[i + 2 :]]
    return items


def _logic(items: list[str]) -> str:
    """Bracket the comparisons around ``&`` and ``|``, which in Python would be evaluated after them."""
    runs, between = split(items, ("&", "|"))
    parts = [_negated(run) for run in runs]
    compares = [not COMPARISONS.isdisjoint(pieces(part)) for part in parts]
    if not between:
        return parts[0]
    is_python = sum(compares) == 1 and _meant_as_python(runs[compares.index(True)])
    if not is_python:
        parts = [f"({part})" if compared else part for part, compared in zip(parts, compares, strict=True)]
    return joined(parts, between)


def _meant_as_python(comparison: list[str]) -> bool:
    """Return whether a lone comparison tests the result of ``&``: ``Time & 1 == 0``, ``(a > 0) & (b > 0) == False``."""
    has_names = any(token[0].isidentifier() or token[0] == "`" for token in tokens(" ".join(comparison)))
    return not has_names or any(map(_is_condition, comparison))


def _negated(items: list[str]) -> str:
    """Write ``!``, which in R takes a whole comparison."""
    if "!" not in items:
        return " ".join(items)
    i = items.index("!")
    return " ".join([*items[:i], f"np.logical_not({_negated(items[i + 1 :])})"])
