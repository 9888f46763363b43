"""Which formulas and conditions from a file may be evaluated: our own terms and plain NumPy maths, of modest size.

Nothing here evaluates its input. Each expression is parsed, and every node must be of a known form. The kind of each
value is followed too, because Python's arithmetic is unbounded on anything but a column of numbers: ``9**9**9``,
``"a" * 10**12`` and ``sex * 10**12`` use only operators.
"""

from __future__ import annotations

import ast
import builtins
import enum
import math
import operator
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from mrstats.common.errors import DataError, FormulaError
from mrstats.common.legacy import Legacy
from mrstats.common.limits import MAX_COEFFICIENTS
from mrstats.design.formulas.algebra import translate
from mrstats.design.formulas.fixed import condition_code
from mrstats.design.formulas.formula import parse, statements, syntax
from mrstats.design.formulas.pieces import depth_change
from mrstats.design.formulas.rfunctions import FUNCTIONS, LARGEST_WHOLE
from mrstats.design.formulas.scope import BOOST_ONLY, PENALISED, TRUTH, engine_names

MAX_LENGTH = 20_000  # characters of one formula or condition
MAX_TRANSLATED = 5 * MAX_LENGTH  # and once R's ranges and nestings are written out
MAX_TEXT = 1000  # characters of a constant, which np.where repeats for every row
MAX_TERMS = 50_000  # a bound on what a formula expands to
MAX_WIDTH = 100  # the degrees of freedom, degree or knots of an unpenalised spline
CUBIC_WIDTH = 4  # the columns of a cubic spline before any that its options ask for
MAX_BASIS = CUBIC_WIDTH * MAX_COEFFICIENTS  # a bound on the columns of a basis, which counts them generously
MAX_DECIMALS = 19  # of np.round, which raises 10 to their number
MAX_POWER_DIGITS = 3  # of a power in a formula; one with more is taken for unbounded
QUOTED_TEXT = 200  # characters of a formula that a refusal repeats
QUOTED_PART = 80  # and of the part at fault

# NumPy's functions of numbers, with the most arguments that each takes before its `out`.
_OF_ONE = (
    "abs absolute fabs sign negative reciprocal square sqrt cbrt exp exp2 expm1 log log2 log10 log1p floor ceil trunc "
    "rint sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh deg2rad rad2deg radians degrees "
    "isnan isfinite nan_to_num logical_not"
)
_OF_TWO = (
    "add subtract multiply divide floor_divide power mod minimum maximum fmin fmax hypot arctan2 logaddexp heaviside "
    "logical_and logical_or round"
)
MATHS = dict.fromkeys(_OF_ONE.split(), 1) | dict.fromkeys(_OF_TWO.split(), 2) | {"clip": 3}
NUMPY_FUNCTIONS = (*MATHS, "where", "isin", "digitize")
_BARE_MATHS = ("abs", "round", "log", "log2", "log10", "log1p", "exp", "exp2", "sqrt")
_SCALINGS = ("center", "standardize", "scale")
_BASES = ("bs", "cr", "cs", "cc", "poly", "te")
_CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly", "ContrastMatrix")
_CONTRASTS_OF_FORMULAIC = ("treatment", "sum", "helmert", "diff", "poly", "SAS")
_ARITHMETIC: dict[type, Callable[[float, float], float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: math.pow,
}
_TOKENS = re.compile(r""""[^"]*"|'[^']*'|`[^`]*`|\*\*|%in%|[\w.]+|\S""")


class Kind(enum.Enum):
    """What an expression gives."""

    NUMBER = enum.auto()  # a constant, whose value is known
    CONSTANT = enum.auto()  # text, a list or a contrast
    NUMBERS = enum.auto()  # a column of fixed-width numbers
    COLUMN = enum.auto()  # any other column
    BASIS = enum.auto()  # several columns


class Value(NamedTuple):
    """A kind, with the value of a number, the entries of a constant, or the width of a basis."""

    kind: Kind
    size: float = 1.0

    @property
    def is_list(self) -> bool:
        """Whether it is a constant with several entries, or none."""
        return self.kind is Kind.CONSTANT and self.size != 1


class _RefusedError(Exception):
    pass


class Screen:
    """Checks the formulas and conditions of one model.

    Parameters
    ----------
    engine : str
    columns : collection of str
        The names of the data's covariates, and of the design variables that may hold text.
    numeric : collection of str
        The variables that are known to hold numbers.
    constants : mapping
        The saved values of other names.
    legacy : bool
        Whether the model follows the rules of format 1, and so reads its formulas as Python where it can.
    """

    def __init__(
        self,
        engine: str,
        columns: Collection[str],
        numeric: Collection[str],
        constants: Mapping[str, object],
        legacy: bool = False,
    ) -> None:
        self.legacy = legacy
        self.engine = engine
        self.columns = columns
        self.numeric = numeric
        self.constants = constants
        self._reserved = {*engine_names(engine), *vars(builtins)}

    def reading_as(self, engine: str, legacy: bool) -> Screen:
        """Return the screen of the same variables and constants, for formulas that are parsed in another way."""
        if (engine, legacy) == (self.engine, self.legacy):
            return self
        return Screen(engine, self.columns, self.numeric, self.constants, legacy)

    def formula(self, text: str) -> None:
        """Refuse a right-hand side that is not plain."""
        self._guarded("formula", text, self._formula)

    def condition(self, text: str) -> None:
        """Refuse a condition that is not plain."""
        bare = Screen(self.engine, self.columns, self.numeric, {})  # a condition sees no constant
        self._guarded("condition", text, lambda text: bare._expression(condition_code(text)))

    def _guarded(self, noun: str, text: str, check: Callable[[str], None]) -> None:
        try:
            if len(text) > MAX_LENGTH:
                raise _RefusedError("is very long")
            # Python, patsy, formulaic and pandas must all agree on where each quoted part ends.
            if not text.isprintable() or re.search(r"\\|'''|\"\"\"", text):
                raise _RefusedError("has an escape or a control character")
            between_backticks = "".join(re.findall("`([^`]*)`", text))
            if set(between_backticks) & set("'\"#") or "#" in _TOKENS.findall(text):
                raise _RefusedError("has a comment, or a quote between backticks")
            check(text)
        except (_RefusedError, RecursionError, OverflowError) as error:
            reason = str(error) if isinstance(error, _RefusedError) else "is too large"
            raise untrusted(f"The saved {noun} {text[:QUOTED_TEXT]!r} {reason}.") from None

    def _formula(self, text: str) -> None:
        if len(statements(f"x ~ {text}")) != 1 or "~" in _outside_calls(text):
            raise _RefusedError("is not one right-hand side")
        if self.legacy:
            _bound_terms(text)
        try:
            _bound_terms(translate(text, "patsy").text)  # in which every power stands as it was written
        except FormulaError:
            if not self.legacy:
                raise
        for code in parse(text, self.engine, Legacy(self.legacy)).factors:
            self._expression(code)

    def _expression(self, code: str) -> None:
        if "`" in code:
            raise _RefusedError("has a stray backtick")
        tree = syntax(code)
        calls = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
        self._called = {call.id for call in calls if isinstance(call, ast.Name)}
        self._value(tree)

    def _value(self, node: ast.expr) -> Value:
        match node:
            case ast.Constant(value=None | str() | int() | float() as value):
                return _constant(value)
            case ast.Name(id=name):
                return self._name(name)
            case ast.Attribute(value=ast.Name(id=module), attr="pi" | "e" | "inf" | "nan") if self._is_numpy(module):
                return Value(Kind.NUMBER, getattr(np, node.attr))
            case ast.Attribute() if self._function(node) == "contrast":
                return Value(Kind.CONSTANT)
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return _list_of(self._of(items, Kind.NUMBER, Kind.CONSTANT))
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                (found,) = self._of([operand], Kind.NUMBER, Kind.NUMBERS)
                return found._replace(size=-found.size) if isinstance(sign, ast.USub) else found
            case ast.UnaryOp(operand=operand):
                return self._logic([operand], not isinstance(node.op, ast.Not))
            case ast.BinOp(op=ast.BitXor()):  # a power in floats, unless it joins conditions
                kinds = {self._value(side).kind for side in (node.left, node.right)}
                return _column(of_numbers=kinds - {Kind.NUMBER} == {Kind.NUMBERS})
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
                return self._logic([node.left, node.right], True)
            case ast.BinOp(op=op) if type(op) in _ARITHMETIC:
                return self._arithmetic(_ARITHMETIC[type(op)], [node.left, node.right])
            case ast.BoolOp(values=operands):
                return self._logic(operands, False)
            case ast.Compare(ops=ops) if not any(isinstance(op, ast.Is | ast.IsNot) for op in ops):
                return self._comparison(node)
            case ast.Call():
                return self._call(node)
        raise _RefusedError(f"uses {_quoted(node)}")

    def _of(self, nodes: list[ast.expr], *kinds: Kind) -> list[Value]:
        values = [self._value(node) for node in nodes]
        for node, value in zip(nodes, values, strict=True):
            if value.kind not in kinds:
                raise _RefusedError(f"computes with {_quoted(node)}, which is not known to be a number")
        return values

    def _variable(self, name: str) -> Value:
        return _column(of_numbers=name in self.numeric)

    def _name(self, name: str) -> Value:
        is_column = name in self.columns and name not in self._called
        if name in self.constants:
            if name in self.columns or callable(self.constants[name]) or self.constants[name] is np:
                raise _RefusedError(f"uses {name}")
            return _constant(self.constants[name])
        if name in TRUTH and name not in self.columns:
            return Value(Kind.NUMBER, float(TRUTH[name]))
        if name in _CONTRASTS and not is_column:
            return Value(Kind.CONSTANT)
        if name.startswith("__") or (name in self._reserved and not is_column):
            raise _RefusedError(f"uses {name}")
        return self._variable(name)

    def _arithmetic(self, function: Callable[..., float], nodes: list[ast.expr]) -> Value:
        values = self._of(nodes, Kind.NUMBER, Kind.NUMBERS)
        if any(value.kind is Kind.NUMBERS for value in values):
            return Value(Kind.NUMBERS)
        try:
            with np.errstate(all="ignore"):
                result = float(function(*(value.size for value in values)))
        except (ArithmeticError, ValueError, TypeError):
            result = math.inf
        if not abs(result) < LARGEST_WHOLE:  # up to here floats follow Python's integers exactly
            raise _RefusedError("computes a huge number")
        return Value(Kind.NUMBER, result)

    def _logic(self, nodes: list[ast.expr], by_row: bool) -> Value:
        values = [self._value(node) for node in nodes]
        return _column(of_numbers=by_row and all(value.kind is Kind.NUMBERS for value in values))

    def _comparison(self, node: ast.Compare) -> Value:
        sides = [node.left, *node.comparators]
        values = self._of(sides, Kind.NUMBER, Kind.CONSTANT, Kind.NUMBERS, Kind.COLUMN)
        if len(sides) > 2 or isinstance(node.ops[0], ast.In | ast.NotIn):
            return Value(Kind.COLUMN)
        if any(value.is_list for value in values):
            raise _RefusedError("compares a column with a list")
        # Only a comparison with a real column is sure to give a column, and not Python's True, which is an integer.
        return _column(of_numbers=any(map(_is_real_column, sides, values)))

    def _is_numpy(self, name: str) -> bool:
        if name in self.columns:
            return False
        if name in self.constants:
            return self.constants[name] is np
        return name == "np"

    def _function(self, node: ast.expr) -> str | None:
        """Return "np.name" for NumPy's maths, "contrast", the name of a term, or None."""
        match node:
            case ast.Attribute(value=ast.Name(id=module), attr=name) if self._is_numpy(module):
                return f"np.{name}"
            case ast.Attribute(value=ast.Name(id="contr"), attr=name) if name in _CONTRASTS_OF_FORMULAIC:
                return None if "contr" in self.columns or "contr" in self.constants else "contrast"
            case ast.Name(id=name) if name in FUNCTIONS and not callable(self.constants.get(name)):
                return "np.where" if name == "ifelse" else name
            case ast.Name(id=name) if name in self.constants:
                return next((f"np.{n}" for n in NUMPY_FUNCTIONS if self.constants[name] is getattr(np, n)), None)
            case ast.Name(id=name) if name in _BARE_MATHS:
                return f"np.{name}"
            case ast.Name(id=name):
                return "contrast" if name in _CONTRASTS else name
        return None

    def _call(self, node: ast.Call) -> Value:
        name = self._function(node.func) or ""
        arguments = node.args
        if any(keyword.arg is None for keyword in node.keywords):
            raise _RefusedError("unpacks arguments with **")
        if name == "np.where" and node.keywords:  # R's ifelse takes its arguments by name too
            named = sorted(node.keywords, key=lambda keyword: keyword.arg != "test")
            return self._call(ast.Call(node.func, [*arguments, *(keyword.value for keyword in named)], []))
        options = self._of([keyword.value for keyword in node.keywords], Kind.NUMBER, Kind.CONSTANT)
        match name, arguments, options:
            case "Q", [ast.Constant(value=str(variable))], []:
                return self._variable(variable)
            case "I", [inner], []:
                return self._value(inner)
            case "np.round", [inner, ast.Constant(value=int(digits))], [] if digits <= MAX_DECIMALS:
                return self._arithmetic(lambda x: round(x, digits), [inner])
            case "np.where", [condition, *choices], [] if len(choices) == 2:
                self._of([condition], Kind.NUMBERS)
                values = self._of(choices, Kind.NUMBER, Kind.NUMBERS, Kind.CONSTANT, Kind.COLUMN)
                if not any(value.is_list for value in values):
                    return _column(of_numbers=all(value.kind in (Kind.NUMBER, Kind.NUMBERS) for value in values))
            case "np.isin" | "np.digitize", [inner, table], _:
                self._of([inner], Kind.NUMBERS, Kind.COLUMN)
                self._of([table], Kind.CONSTANT, Kind.NUMBER)
                return Value(Kind.NUMBERS)
            case "c", _, []:
                return self._value(ast.List(arguments))
            case "np.log", [inner, *base], _ if len(base) + len(options) == 1 and ast.unparse(node.func) == "log":
                self._of([*base, *(keyword.value for keyword in node.keywords)], Kind.NUMBER)
                self._of([inner], Kind.NUMBERS)
                return Value(Kind.NUMBERS)
            case _, _, [] if 0 < len(arguments) <= _most_arguments(name):
                return self._arithmetic(getattr(np, name.removeprefix("np.")), arguments)
            case "contrast", _, _:
                self._of(arguments, Kind.NUMBER, Kind.CONSTANT)
                return Value(Kind.CONSTANT)
            case "C" | "factor" | "relevel", [inner, *rest], _:
                self._of([inner], Kind.NUMBERS, Kind.COLUMN)
                self._of(rest, Kind.NUMBER, Kind.CONSTANT)
                return Value(Kind.COLUMN)
            case _, [inner, *rest], _ if name in _SCALINGS:
                self._of([inner], Kind.NUMBERS)
                if all(value.kind is Kind.NUMBER for value in [*map(self._value, rest), *options]):
                    return Value(Kind.NUMBERS)
            case _ if name in (*_BASES, *PENALISED, *BOOST_ONLY):
                return self._basis(node, options)
        raise _RefusedError(f"calls {_quoted(node)}")

    def _basis(self, node: ast.Call, options: list[Value]) -> Value:
        """Bound the columns of patsy's and formulaic's splines. Our own terms check their sizes themselves."""
        values = [self._value(argument) for argument in node.args]
        sizes = [value.size for value in values if value.kind in (Kind.NUMBER, Kind.CONSTANT)]
        keywords = (keyword.arg for keyword in node.keywords)
        sizes += [v.size for key, v in zip(keywords, options, strict=True) if key in ("df", "degree", "knots")]
        margins = [value.size for value in values if value.kind is Kind.BASIS]
        width = math.prod(margins) * (CUBIC_WIDTH + sum(map(abs, sizes)))
        if not (max(sizes, default=0) <= MAX_WIDTH and width <= MAX_BASIS):
            raise _RefusedError(f"asks for very many columns in {_quoted(node)}")
        return Value(Kind.BASIS, width)


def _quoted(node: ast.expr) -> str:
    return ast.unparse(node)[:QUOTED_PART]


def _column(of_numbers: bool) -> Value:
    return Value(Kind.NUMBERS if of_numbers else Kind.COLUMN)


def _list_of(items: Iterable[Value]) -> Value:
    return Value(Kind.CONSTANT, sum(item.size if item.kind is Kind.CONSTANT else 1 for item in items))


def _is_real_column(node: ast.expr, value: Value) -> bool:
    if value.kind is Kind.COLUMN:
        return isinstance(node, ast.Name | ast.Call)
    return value.kind is Kind.NUMBERS


def _most_arguments(name: str) -> int:
    """Return how many arguments of any size one of NumPy's functions of numbers may have, or 0 for another name."""
    if not name.startswith("np."):
        return 0
    if name == "np.round":  # whose decimals must be figures
        return 1
    return MATHS.get(name.removeprefix("np."), 0)


def _constant(value: Any) -> Value:
    is_exact = isinstance(value, int) and abs(value) < LARGEST_WHOLE
    if isinstance(value, float) or is_exact:
        return Value(Kind.NUMBER, float(value))
    is_long_text = isinstance(value, str | bytes) and len(value) > MAX_TEXT
    if isinstance(value, int) or is_long_text:
        raise _RefusedError("holds a huge number or text")
    if isinstance(value, list | tuple):
        return _list_of(map(_constant, value))
    return Value(Kind.CONSTANT, len(value) if isinstance(value, set | dict) else np.size(value))


def _is_callable(token: str) -> bool:
    """Return whether a bracket after this token would be that of a call."""
    return token != "learner" and (token[-1].isidentifier() or token[-1].isdigit())


def _outside_calls(text: str) -> list[str]:
    """Return the tokens of a formula, with each call as one. `learner(...)` holds a formula, so it is a bracket."""
    tokens: list[str] = []
    depth = 0
    for token in _TOKENS.findall(text):
        if depth:
            depth += depth_change(token)
            continue
        after_name = bool(tokens) and _is_callable(tokens[-1])
        if token in ("[", "{") or (token == "(" and after_name):
            depth = 1
            if not after_name:
                tokens.append("x")
        else:
            tokens.append(token)
    return tokens


def _bound_terms(text: str) -> None:
    if len(text) > MAX_TRANSLATED:
        raise _RefusedError("is very long")
    if _most_terms(_outside_calls(text)) > MAX_TERMS:
        raise _RefusedError("may expand to too many terms")


def _most_terms(tokens: list[str]) -> float:
    """Return an upper bound on the terms that a formula's operators give, without expanding them."""
    stack: list[tuple[float, float]] = []  # the `total` and `product` outside each open bracket
    total = 0.0  # of the summands so far
    product = 1.0  # of the operands of this summand, but for the last
    last = 1.0  # the operand that a power would apply to
    stream = iter(tokens)
    for token in stream:
        if token == "(":
            stack.append((total, product * last))
            total = 0.0
            product = last = 1.0
        elif token == ")" and stack:
            last = total + product * last
            total, product = stack.pop()
        elif token in ("+", "-"):
            total = total + product * last - 1
            product = last = 1.0
        elif token in ("**", "^"):
            power = next(stream, "")
            is_bounded = power.isdecimal() and len(power) <= MAX_POWER_DIGITS
            last = math.pow(last, int(power)) if is_bounded else math.inf
        elif token not in ("*", "/", ":", "%in%", "learner"):
            product *= last
            last = 2.0  # one more than its terms, since a * b has (a + 1)(b + 1) - 1
    return math.inf if stack else total + product * last


def untrusted(problem: str) -> DataError:
    """Return the error for a file that needs trusted=True."""
    return DataError(
        f"{problem} Loading evaluates only mrstats' own terms and plain NumPy maths, since anything else could run "
        "code from the file. If you know where the file comes from, load it with trusted=True."
    )
