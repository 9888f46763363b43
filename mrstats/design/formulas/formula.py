"""Parsing: from the text of a formula to its terms, and the names that they use."""

from __future__ import annotations

import ast
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import patsy

from mrstats.common.errors import FormulaError, suggest
from mrstats.common.legacy import Legacy
from mrstats.design.formulas.advice import formulas_for_name, misreading, unknown_parameter
from mrstats.design.formulas.algebra import Translation, translate
from mrstats.design.formulas.gate import admit_formula
from mrstats.design.formulas.pieces import depth_change, inside, pieces

ENGINES = ("patsy", "formulaic")
# Strings are matched too, so that a backtick inside one is left alone.
_BACKTICKS = re.compile(r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|`([^`]*)`""")


class Term(NamedTuple):
    """A product of factors, each a Python expression; the intercept has none."""

    factors: tuple[str, ...]
    learner: str | None = None  # the `learner(...)` that it was written in

    @property
    def label(self) -> str:
        """The term as it is written."""
        return ":".join(self.factors) or "Intercept"


class Names(NamedTuple):
    """The names in an expression."""

    values: tuple[str, ...]
    functions: tuple[str, ...]
    quoted: tuple[str, ...]  # those of `values` that were written as Q("...")


@dataclass(frozen=True)
class Formula:
    """The right-hand side of one parameter's formula: as it was written, and as its engine read it."""

    text: str
    engine: str
    terms: tuple[Term, ...]
    translation: Translation = field(compare=False)

    @property
    def factors(self) -> list[str]:
        """The distinct factors, in order of appearance."""
        return list(dict.fromkeys(code for term in self.terms for code in term.factors))

    def names(self, only: Collection[str] | None = None) -> list[str]:
        """Return the names used as values; with `only`, those inside a factor that calls one of those functions."""
        codes = [code for code in self.factors if only is None or outer_call(code) in only]
        return list(dict.fromkeys(name for code in codes for name in names_in(code).values))


def split_formulas(
    formula: str | Sequence[str], parameters: Mapping[str, str], *, strict: bool = True
) -> dict[str, str]:
    """Return the right-hand side by parameter. `parameters` maps each name and alias to the parameter's name.

    Without `strict`, the formulas of other parameters are skipped.
    """
    texts = [formula] if isinstance(formula, str) else formula
    if not isinstance(texts, Sequence) or not all(isinstance(text, str) for text in texts):
        raise FormulaError(f"The formula must be a string such as 'phi ~ time; p ~ 1', or a list, not {formula!r}.")
    sides: dict[str, str] = {}
    written = [statement for text in texts for statement in statements(text)]
    for statement in written:
        left, tilde, right = (part.strip() for part in statement.partition("~"))
        if not (left and tilde and right):
            example = next(iter(parameters.values()))
            raise FormulaError(f"{statement!r} is not a formula. Write 'parameter ~ terms', as in '{example} ~ time'.")
        if not strict and left not in parameters:
            continue
        if left.endswith("(") and left not in parameters:
            raise FormulaError(formulas_for_name(statement, parameters))
        name = parameter_named(left, parameters)
        if name in sides:
            raise FormulaError(f"{name} has two formulas: '{sides[name]}' and '{right}'. Join their terms with +.")
        sides[name] = right
    return sides


def parameter_named(name: str, parameters: Mapping[str, str]) -> str:
    """Return the parameter that `name` or its alias stands for."""
    if name not in parameters:
        raise FormulaError(unknown_parameter(name, parameters))
    return parameters[name]


def statements(text: str) -> list[str]:
    """Split at semicolons and line breaks outside brackets and quotes. A line with no `~` continues the last one."""
    found: list[str] = []
    current = ""
    depth = 0
    joins = False
    for token in re.findall(r""""[^"]*"|'[^']*'|`[^`]*`|.""", text + ";", re.DOTALL):
        depth += depth_change(token)
        ends = token == ";" or (token == "\n" and depth <= 0)
        if not ends:
            current += " " if token in "\r\n\t" else token
            continue
        if joins and found and "~" not in current:
            found[-1] = f"{found[-1]} {current.strip()}".strip()
        elif current.strip():
            found.append(current.strip())
        current = ""
        depth = 0
        joins = token == "\n"
    return found


def parse(text: str, engine: str = "patsy", legacy: Legacy | None = None) -> Formula:
    """Return the terms of a right-hand side: the intercept, then the rest by degree and order of appearance.

    With an active `legacy`, a text that is valid as Python is read as that, whatever it would mean in R.
    """
    admit_formula(text, engine, legacy is not None and legacy.active)
    if engine not in ENGINES:
        raise FormulaError(f"Unknown engine {engine!r}. {suggest(engine, ENGINES)}")
    if legacy is None or not legacy.active:
        return _parse_as_r(text, engine)
    try:
        old = _parse(text, engine, Translation(text, ()))
        for code in old.factors:
            outer_call(code)  # which refuses what is not Python
    except FormulaError:
        return _parse_as_r(text, engine)
    with suppress(FormulaError):
        new = _parse_as_r(text, engine)
        if new.terms == old.terms:
            return new
    legacy.keeps(misreading(text))
    return old


def _parse_as_r(text: str, engine: str) -> Formula:
    return _parse(text, engine, translate(text, engine))


@lru_cache(maxsize=4096)
def _parse(text: str, engine: str, translation: Translation) -> Formula:
    terms: dict[frozenset[str], Term] = {}
    for factors in _parse_terms(translation.text, engine):
        groups = [code for code in factors if outer_call(code) == "learner"]
        if not groups:
            terms.setdefault(frozenset(factors), Term(factors))
        elif len(factors) > 1:
            raise FormulaError(f"{groups[0]} cannot be part of an interaction. Write the interaction inside it.")
        else:
            for inner in _terms_within(groups[0], engine):
                terms[frozenset(inner)] = Term(inner, groups[0])
    by_degree = sorted(terms.values(), key=lambda term: len(term.factors))
    return Formula(text, engine, tuple(by_degree), translation)


def learner_terms(formula: Formula) -> dict[str, list[tuple[str, ...]]]:
    """Return each term or `learner(...)` as written, with the terms in it. A term may be in several."""
    found = {}
    written = filter(None, _parse_terms(formula.translation.text, formula.engine))
    for factors in sorted(written, key=len):
        is_group = outer_call(factors[0]) == "learner"
        found[":".join(factors)] = _terms_within(factors[0], formula.engine) if is_group else [factors]
    return {label: terms for label, terms in found.items() if terms}


def _terms_within(learner: str, engine: str) -> list[tuple[str, ...]]:
    """Return the terms of a `learner(...)`, without the intercept."""
    text = learner[len("learner(") : -1]
    return [factors for factors in _parse_terms(text, engine) if factors]


def _parse_terms(text: str, engine: str) -> list[tuple[str, ...]]:
    try:
        if engine == "patsy":
            description = patsy.ModelDesc.from_formula("~ " + text)
            return [tuple(factor.code for factor in term.factors) for term in description.rhs_termlist]
        return _formulaic_terms(text)
    except Exception as error:
        reason = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise FormulaError(f"Cannot parse '{text}': {reason}") from None


def _formulaic_terms(text: str) -> list[tuple[str, ...]]:
    import formulaic

    hidden: dict[str, str] = {}

    def without_learners(part: str) -> str:
        """Put a name in the place of each learner with a colon, which formulaic would read as Python."""
        items = pieces(part)
        for i, piece in enumerate(items):
            if (within := inside(piece)) is not None:
                items[i] = f"({without_learners(within)})"
            elif piece.startswith("learner(") and ":" in piece:
                items[i] = f"_learner_{len(hidden)}"
                hidden[items[i]] = piece.replace(" : ", ":")
        return " ".join(items)

    def code(expression: str, method: str) -> str:
        if expression in hidden:
            return hidden[expression]
        if method == "lookup" and not expression.isidentifier():
            return f"Q({expression!r})"
        return quote_backticks(expression)

    if "learner(" in text:
        text = without_learners(text)
    return [
        tuple(code(factor.expr, factor.eval_method.value) for factor in term.factors if factor.expr != "1")
        for term in formulaic.Formula(text, _ordering="none")
    ]


def variable_named(text: str, columns: Collection[str]) -> str:
    """Return the variable that an option names: itself, or what is within ``factor(...)`` or backticks.

    A column's own name comes first, however it is spelt. Nothing is evaluated.
    """
    for pattern in (r"(?:factor|as\.factor|C)\(\s*(.*?)\s*\)", "`(.*)`"):
        if text in columns:
            break
        if found := re.fullmatch(pattern, text):
            text = found[1]
    return text


def quote_backticks(text: str) -> str:
    """Rewrite each `name in backticks` as Q("name")."""
    return _BACKTICKS.sub(lambda match: match[0] if match[1] is None else f"Q({match[1]!r})", text)


@lru_cache(maxsize=4096)
def syntax(code: str) -> ast.expr:
    """Return the syntax tree of a factor or condition."""
    try:
        return ast.parse(code.strip(), mode="eval").body
    except (SyntaxError, ValueError):
        raise FormulaError(f"'{code}' is not a valid expression. Write an awkward name as Q(\"my name\").") from None


def outer_call(code: str) -> str | None:
    """Return the name of the function that a factor calls last, if it is such a call."""
    if code.startswith("learner(") and code.endswith(")"):  # holds a formula, which need not be valid Python
        return "learner"
    tree = syntax(code)
    return tree.func.id if isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name) else None


@lru_cache(maxsize=4096)
def names_in(code: str) -> Names:
    """Return the free names of an expression, in order of appearance."""
    nodes = sorted(
        (node for node in ast.walk(syntax(code)) if isinstance(node, ast.Name | ast.Call | ast.arg)),
        key=lambda node: node.col_offset,
    )
    calls = [node for node in nodes if isinstance(node, ast.Call) and isinstance(node.func, ast.Name)]
    called = {id(call.func) for call in calls}
    bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
    bound |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    values: list[str] = []
    functions: list[str] = []
    quoted: list[str] = []
    for node in nodes:
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                values.append(name)
                quoted.append(name)
            case ast.Name(id=name) if name not in bound:
                if id(node) in called:
                    functions.append(name)
                else:
                    values.append(name)
    return Names(*(tuple(dict.fromkeys(found)) for found in (values, functions, quoted)))
