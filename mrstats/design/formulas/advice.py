"""Our form of what users of R, RMark and mgcv are apt to write."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from mrstats.common.errors import suggest

MOST_LEVELS_SHOWN = 12  # of a variable, in a message

_NUMBERS = "Write I(1 * (x > 0)) for a condition, or Time for the time as a number; convert other columns in the data."
_TENSOR = "Write te(x, z)."
_NUMPY = ("sin", "cos", "tan", "tanh", "floor", "trunc", "sign", "expm1")
_READER_OPTIONS = ("pad", "drop_unseen", "id", "occasion", "coding", "varying", "covariates", "na_values")

R_FUNCTIONS = {
    "offset": "There are no offsets. Give the variable a coefficient, as in log(effort), or set values with fixed=.",
    "ns": "For a natural spline, write cr(x, df=3, constraints='center'), or bs(x) for a penalised curve.",
    "lo": "For a smooth curve, write bs(x).",
    "ti": _TENSOR,
    "t2": _TENSOR,
    "cut": "Write C(np.digitize(x, [10, 20])), with your cut points.",
    "interaction": "Write a:b.",
    "paste": "For the combinations of two factors, write a:b.",
    "ordered": "For polynomial contrasts, write C(x, Poly).",
    "pmin": "Write np.minimum(x, 3).",
    "pmax": "Write np.maximum(x, 3).",
    "seq": "Write a range as 2:5, or list the values as c(2, 4, 6).",
    "xor": "Write I((a > 0) ^ (b > 0)).",
    "ceiling": "Write np.ceil(x).",
    "mean": "Write center(x) to subtract the mean.",
    "sd": "Write standardize(x) to subtract the mean and divide by the SD.",
    "qlogis": "Write log(x / (1 - x)).",
    "plogis": "Write I(1 / (1 + exp(-x))).",
    "as.numeric": _NUMBERS,
    "as.integer": _NUMBERS,
    "as.double": _NUMBERS,
    "as.character": "For categories, write factor(x).",
    "as.ordered": "For polynomial contrasts, write C(x, Poly).",
    "as.logical": "Write I(x != 0).",
    "is.na": "A formula cannot use missing values. Fill them in, and add a column that says which they were.",
} | {name: f"Write np.{name}(x)." for name in _NUMPY}

R_VARIABLES = {
    "T": "For the truth value write TRUE, and for a trend Time.",
    "F": "For the truth value, write FALSE.",
    "pi": "For the number, write np.pi.",
    "Inf": "For the number, write np.inf.",
    "contr": "Write a contrast as C(x, Sum), C(x, Helmert), C(x, Poly) or C(x, Treatment('A')).",
}
# RMark's design variables, each with ours, which is offered if the parameter has it.
RMARK_VARIABLES = {"stratum": "state", "tostratum": "to_state", "session": "time"}

R_SIGNS = {
    "%%": "for a remainder write %, as in I(Time % 2).",
    "%/%": "for whole division write //, as in I(Time // 2).",
    "$": "name a column by itself, as weight and not data$weight.",
}


# What a model from a file of format 1 may have taken an operator for.
CARET_WAS = "In a formula, ^ was a bitwise exclusive or. Fit the model again to have R's power."
BAR_WAS = "In a formula, a bar as in (1 | g) was a bitwise or. Fit the model again to have a random effect."
NESTING_WAS = "In a formula, a %in% b was b + b:a. Fit the model again to have R's a:b."
SUM_WAS = "In a formula, a sum of conditions was true if either held. Fit the model again to have R's count."
LOGIC_WAS = "In a formula, & or | was evaluated before a comparison. Fit the model again to have R's order."


def misreading(text: str) -> str:
    """Return how a formula was misread when it was taken as Python, which differs from R for it."""
    if re.search(r"(?<![\w.])1\s*\|", text):
        return BAR_WAS
    if "%in%" in text:
        return NESTING_WAS
    return CARET_WAS if "^" in text else LOGIC_WAS


class Caution(NamedTuple):
    """A note for the summary on how a model was understood. One that is `urgent` is also warned of."""

    text: str
    urgent: bool = False


def random_slope(written: str) -> str:
    """Return what to write for a bar that is not that of ``(1 | g)``."""
    left, _, right = written.replace("||", "|").partition("|")
    slope = re.sub(r"^\s*(?:-\s*)?[01]\s*\+", "", left).strip()
    group = right.strip()
    return (
        f"a bar gives only random intercepts, as in (1 | {group}). For independent random intercepts and slopes, write "
        f"re({group}) + {slope}:re({group}). For either of two conditions, write I((a > 0) | (b > 0))."
    )


def unknown_function(name: str, known: Iterable[str]) -> str:
    """Return what to write for a function that means nothing."""
    return R_FUNCTIONS.get(name) or suggest(name, known)


def unknown_variable(name: str, code: str, variables: Collection[str]) -> str:
    """Return what to write for a name in `code` that means nothing."""
    dotted = [variable for variable in variables if variable.startswith(f"{name}.") and variable in code]
    if dotted:
        return f"Put a name with a point in it between backticks: `{dotted[0]}`."
    if name == "c" and "b" in variables:
        return "The variable for having been caught before is b, as in 'p ~ b'."
    if RMARK_VARIABLES.get(name) in variables:
        return f"Here it is called {RMARK_VARIABLES[name]!r}."
    if name in R_VARIABLES:
        return f"{R_VARIABLES[name]} {suggest(name, variables)}"
    return suggest(name, variables)


def unknown_parameter(name: str, parameters: Mapping[str, str]) -> str:
    """Return the message for a parameter that a model lacks. `parameters` maps names and aliases to its own."""
    own = list(dict.fromkeys(parameters.values()))
    hint = suggest(name, parameters)
    closed = "p" in own and "phi" not in own
    if name == "c" and "p" in own:
        hint = (
            "In Closed and RobustDesign recapture is p where b is 1: write 'p ~ b', or 'p ~ b * sex' for an effect of "
            "sex on each, and read estimates('p')."
        )
    elif name == "f0" and closed:
        hint = "The number never caught is a parameter only with likelihood='full'."
    elif "?" not in hint:
        hint = ""
    return f"Unknown parameter {name!r}: this model has {', '.join(own)}. {hint}".strip()


def formulas_for_name(statement: str, parameters: Mapping[str, str]) -> str:
    """Return the message for a model written as RMark names it, as in ``Phi(~time)p(~1)``."""
    parts = re.findall(r"(\w+)\(\s*~(.*?)\)\s*(?=\w+\(\s*~|$)", statement)
    formulas = [f"{parameters.get(name, name)} ~ {terms.strip()}" for name, terms in parts]
    example = "; ".join(formulas) or f"{next(iter(parameters.values()))} ~ time"
    return f"{statement!r} is not a formula. Write 'parameter ~ terms' for each parameter, as in {example!r}."


def unknown_option(name: str, value: object, known: Collection[str]) -> str:
    """Return what to do about an option that a model does not have. `known` are those that it has."""
    if name == "begin_time":
        first = value if isinstance(value, int) else 1981
        return f"Label the occasions with occasions=range({first}, {first} + n), where n is their number."
    if name == "groups":
        groups = " + ".join(map(str, value)) if isinstance(value, list | tuple) else value
        return f"It is not needed: put the variable in a formula, as in 'p ~ {groups}'."
    if name in _READER_OPTIONS:
        return f"It is an option of the reader: pass mr.read(table, {name}={value!r}, ...) as the data."
    if name == "model_parameters":
        return "Give the formulas first, as in 'phi ~ time; p ~ 1'."
    return suggest(name, known)
