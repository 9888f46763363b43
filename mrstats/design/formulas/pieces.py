"""Cutting the text of a formula into operands and operators, whether it is written as in R or as in Python."""

from __future__ import annotations

import keyword
import re
from collections.abc import Callable, Collection, Mapping, Sequence

from mrstats.common.errors import FormulaError

_TOKEN = re.compile(
    r"""[rbf]{0,2}(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*') | `[^`]*`
    | %in% | %/% | %% | \*\* | // | [<>=!]= | << | >> | && | \|\|
    | (?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?\w*
    | \.?[^\W\d]\w*(?:\.[^\W\d]\w*)*
    | \S""",
    re.VERBOSE,
)
_NUMBER = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_DEPTH_CHANGES = {"(": 1, "[": 1, "{": 1, ")": -1, "]": -1, "}": -1}
_OPERATOR_WORDS = frozenset(keyword.kwlist) - {"True", "False", "None"}
DEEPEST = 60  # brackets within brackets: each level is read again for every level around it


def tokens(text: str) -> list[str]:
    """Return the names, numbers, strings and signs of a text."""
    return _TOKEN.findall(text)


def respelt(text: str, spellings: Mapping[str, str]) -> str:
    """Return a text with some tokens replaced, wherever they are outside its strings."""
    return _TOKEN.sub(lambda match: spellings.get(match[0], match[0]), text)


def depth_change(token: str) -> int:
    """Return 1 for an opening bracket, -1 for a closing one and 0 for any other token."""
    return _DEPTH_CHANGES.get(token, 0)


def pieces(text: str) -> list[str]:
    """Return the operators outside brackets, and the operands between them with their calls and attributes."""
    found: list[str] = []
    depth = 0
    start = 0
    for match in _TOKEN.finditer(text):
        token = match[0]
        if not depth:
            start = match.start()
        depth += depth_change(token)
        if depth > DEEPEST:
            raise FormulaError(f"it has brackets more than {DEEPEST} deep.")
        if depth < 0:
            raise FormulaError(f"nothing opens its {token!r}.")
        if depth:
            continue
        piece = text[start : match.end()]
        is_attribute = piece[0] == "." and piece[1:2].isidentifier()
        trails = piece[0] in "([" or is_attribute
        if trails and found and is_operand(found[-1]):
            found[-1] += piece
        else:
            found.append(piece)
    if depth:
        raise FormulaError("a bracket is not closed.")
    return found


def is_operand(piece: str) -> bool:
    """Return whether a piece has a value."""
    if piece in _OPERATOR_WORDS:
        return False
    last = piece[-1]
    if last in "'\"`.":  # it ends a string or a number, unless it stands alone
        return len(piece) > 1
    return last.isalnum() or last in ")]}_"


def is_number(piece: str) -> bool:
    """Return whether a piece is a number in figures."""
    return _NUMBER.fullmatch(piece) is not None


def inside(piece: str) -> str | None:
    """Return what is between the round brackets of a piece such as ``(a + b)``, or None for any other piece."""
    if not piece.startswith("("):
        return None
    depth = 0
    for match in _TOKEN.finditer(piece):
        depth += depth_change(match[0])
        if not depth:
            return piece[1:-1] if match.end() == len(piece) else None
    return None


def rebuilt(piece: str, outer: Callable[[str], str], inner: Callable[[str, str], str]) -> str:
    """Return a piece with `outer(token)` outside its brackets, and `inner(text, bracket)` within each pair."""
    out = ""
    depth = 0
    start = 0
    for match in _TOKEN.finditer(piece):
        token = match[0]
        change = depth_change(token)
        if not depth and change <= 0:
            out += outer(token)
            continue
        if not depth:
            start = match.start()
        depth += change
        if not depth:
            opening = piece[start]
            out += opening + inner(piece[start + 1 : match.start()], opening) + token
    return out


def split(items: Sequence[str], operators: Collection[str]) -> tuple[list[list[str]], list[str]]:
    """Return the runs of pieces between some operators, and those operators, of which there is one fewer."""
    runs: list[list[str]] = [[]]
    between = []
    for item in items:
        if item in operators:
            between.append(item)
            runs.append([])
        else:
            runs[-1].append(item)
    return runs, between


def joined(parts: Sequence[str], between: Sequence[str]) -> str:
    """Return the text of some parts with operators between them."""
    return " ".join([parts[0], *(f"{operator} {part}" for operator, part in zip(between, parts[1:], strict=True))])
