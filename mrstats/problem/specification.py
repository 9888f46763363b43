"""A model's parameters, with the formulas, links and fixed cells that the user gave them."""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

from mrstats.common.errors import DataError, FormulaError
from mrstats.common.legacy import Legacy
from mrstats.data import CaptureHistories
from mrstats.design.calendar.occasions import YIELDING_VARIABLES, Occasions
from mrstats.design.formulas.fixed import Fixed, Rule, condition_code, parse_rules
from mrstats.design.formulas.formula import Formula, names_in, parameter_named, parse, split_formulas
from mrstats.design.formulas.gate import admit_condition
from mrstats.design.formulas.scope import Scope
from mrstats.design.links import LOGIT, Link
from mrstats.design.terms.measurements import column_of, numbers_as_text, taken_as_they_are
from mrstats.design.units import APART
from mrstats.estimate.sampling.distributions import Distribution
from mrstats.priors import HalfT

Value = TypeVar("Value")


@dataclass(frozen=True)
class Parameter:
    """What a family says about one of its parameters."""

    meaning: str  # for an axis label, such as "Survival"
    aliases: tuple[str, ...] = ()
    link: Link = LOGIT
    default: str = "1"  # the right-hand side when the user gives none
    variables: tuple[str, ...] | None = None  # its design variables, if not all of the model's
    relinkable: bool = True
    nuisance: bool = False  # whether boosting fits its formula in full, with no choice of terms
    prior: Distribution | HalfT | None = None  # the default prior of its value, if its range alone does not suggest one
    stands_for: str | None = None  # the estimate that is the number seen plus this parameter, if that has another name
    counts_unseen: bool = False  # whether it stands for the animals never seen
    bears_on_abundance: bool = False  # whether their number is worked out from it


def name_table(parameters: Mapping[str, Parameter]) -> dict[str, str]:
    """Return the parameter that each name and alias stands for."""
    table = {name: name for name in parameters}
    return table | {alias: name for name, p in parameters.items() for alias in p.aliases if alias not in table}


class Specification:
    """The parsed formulas, links and fixed cells of a model, and the variables that they use.

    Parameters
    ----------
    parameters : mapping of Parameter
    design_variables : collection of str
        The model's built-in variables.
    data, occasions
        The sources of all other variables.
    engine : str
    legacy : Legacy
    left_out : mapping of str
        The columns that the reader left out, each with the reason.
    """

    def __init__(
        self,
        parameters: Mapping[str, Parameter],
        design_variables: Collection[str],
        data: CaptureHistories,
        occasions: Occasions,
        engine: str,
        legacy: Legacy,
        left_out: Mapping[str, str],
    ) -> None:
        self.legacy = legacy
        self._data = data
        self._left_out = left_out
        self._occasions = occasions
        self._checked: set[str] = set()  # columns that are known to be no measurement stored as text
        self.parameters = dict(parameters)
        self.engine = engine
        self.design_variables = list(design_variables)
        self.names = name_table(parameters)
        self.columns = [*map(str, data.covariates.columns), *data.varying]
        self.occasion_columns = [name for name in occasions.table if name not in occasions.built_in]
        if isinstance(occasions.initial_age, str) and occasions.initial_age in design_variables:
            self.columns = [name for name in self.columns if name != occasions.initial_age]
        for name in set(YIELDING_VARIABLES) & set(self.design_variables) & {*self.columns, *self.occasion_columns}:
            self.design_variables.remove(name)
        self.scope = Scope(legacy=legacy)
        self.formulas: dict[str, Formula] = {}
        self.rules: dict[str, list[Rule]] = {name: [] for name in parameters}
        self.variables: set[str] = set()  # all that are in use
        self.categorical: set[str] = set()  # those of them that must stay discrete
        self.by_row: set[str] = set()  # factors that a model may store by animal; see `Units`

    def available(self, name: str) -> list[str]:
        """Return the variables that a parameter's formula may use."""
        own = self.parameters[name].variables
        yielded = set(YIELDING_VARIABLES) - set(self.design_variables)
        built_in = [variable for variable in (self.design_variables if own is None else own) if variable not in yielded]
        return [*self.columns, *self.occasion_columns, *built_in]

    def _by_parameter(self, option: str, given: Mapping[str, Value] | None, example: str) -> dict[str, Value]:
        if given is not None and not isinstance(given, Mapping):
            raise FormulaError(f"{option} must be a dict by parameter, such as {example}, not {given!r}.")
        return {parameter_named(name, self.names): value for name, value in (given or {}).items()}

    def read(
        self,
        formula: str | Sequence[str],
        links: Mapping[str, str] | None,
        fixed: Mapping[str, Fixed] | None,
        namespace: Mapping[str, object],
    ) -> None:
        """Take the user's formulas, `links=` and `fixed=`."""
        for name, link in self._by_parameter("links", links, "{'phi': 'cloglog'}").items():
            parameter = self.parameters[name]
            if not parameter.relinkable and link != parameter.link.name:
                raise FormulaError(f"The link of {name} cannot be changed in this model.")
            self.parameters[name] = replace(parameter, link=replace(parameter.link, name=str(link).lower()))
        for name, value in self._by_parameter("fixed", fixed, "{'p': {'time == 4': 0}}").items():
            conditions = list(value) if isinstance(value, Mapping) else []
            for condition in conditions:
                admit_condition(str(condition))  # before it is parsed, so that the screen gives the reason
                self._refuse_left_out(names_in(condition_code(str(condition))).values, f"the condition '{condition}'")
            self.rules[name] = parse_rules(name, value, self.parameters[name].link, self.available(name))
            for rule in self.rules[name]:
                self.use(rule.variables, rule.variables, f"the condition '{rule.condition}'")
        sides = split_formulas(formula, self.names)
        for name, parameter in self.parameters.items():
            self.formulas[name] = self.parse(name, sides.get(name, parameter.default), namespace)

    def parse(self, name: str, text: str, namespace: Mapping[str, object]) -> Formula:
        """Parse a right-hand side for the parameter `name`, and note the variables that it uses."""
        formula = parse(text, self.engine, self.legacy)
        is_default = text == self.parameters[name].default  # whose `time` is the model's choice, not the user's
        self._refuse_left_out([v for v in formula.names() if not (is_default and v == "time")], f"'{name} ~ {text}'")
        self._yield_to_constants(formula, self.available(name), namespace)
        available = self.available(name)
        self.scope.capture(formula, available, namespace, f"{name} ~ {text}")
        used = [variable for variable in formula.names() if variable in available]
        self.use(
            used,
            [variable for variable in formula.names(only=(*self.scope.factor_makers, "re")) if variable in available],
            f"'{name} ~ {text}'",
        )
        for code in formula.factors:
            for variable in taken_as_they_are(code, self.scope.text_readers):
                self._refuse_numbers_as_text(variable)
        return formula

    def _refuse_left_out(self, names: Collection[str], where: str) -> None:
        """Refuse the name of a column that the reader left out, for which something else of that name would stand."""
        for name in names:
            if name not in self._left_out or name in (*self.columns, *self.occasion_columns):
                continue
            message = (
                f"{name!r} in {where} is a column that was left out when the data were read, because "
                f"{self._left_out[name].rstrip('.')}."
            )
            if name in self.design_variables:
                message += (
                    f" If you mean the built-in variable {name}, first forget the column: del data.left_out[{name!r}]."
                )
            if not self.legacy.keeps(f"{message} This model does not use that column."):
                raise FormulaError(message)

    def _yield_to_constants(
        self, formula: Formula, available: Collection[str], namespace: Mapping[str, object]
    ) -> None:
        """Give up a name of RMark's to the user's constant, where a term combines it with another variable."""
        yielding = set(YIELDING_VARIABLES) & set(self.design_variables)
        for code in formula.factors:
            names = set(names_in(code).values)
            if not names & set(available) - yielding:
                continue
            for name in names & yielding & set(self.design_variables):
                if name not in namespace or callable(namespace[name]):
                    continue
                if name in self.variables:
                    raise FormulaError(
                        f"{name!r} in {code} is both your constant and a built-in design variable that the model uses. "
                        "Rename the constant."
                    )
                self.design_variables.remove(name)

    def _refuse_numbers_as_text(self, name: str) -> None:
        """Refuse a measurement that one stray word would make a factor, with a coefficient for each value."""
        if name in self._checked or name not in (*self.columns, *self.occasion_columns):
            return
        odd = numbers_as_text(name, column_of(name, self._data, self._occasions))
        if odd and odd.is_measurement and not self.legacy.keeps(odd.message):
            raise DataError(odd.message)
        self._checked.add(name)

    def use(self, variables: Collection[str], categorical: Collection[str] = (), where: str = "the model") -> None:
        """Note that `variables` are in use, refusing a name that has two meanings."""
        for name in variables:
            sources = (
                ("a column of the data", self.columns),
                ("a column of occasions=", self.occasion_columns),
                ("a built-in design variable", self.design_variables),
            )
            meanings = [meaning for meaning, names in sources if name in names]
            if len(meanings) > 1:
                remedy = "Rename the column"
                if name in ("age", "Age"):
                    remedy += f", or pass initial_age={name!r} if it is the age at first capture"
                raise FormulaError(f"{name!r} in {where} is both {' and '.join(meanings)}. {remedy}.")
        self.variables |= set(variables)
        self.categorical |= set(categorical)

    def _copy(self) -> Specification:
        other = copy.copy(self)
        other.variables = set(self.variables)
        other.categorical = set(self.categorical)
        return other

    def with_variables(self, variables: Collection[str], categorical: Collection[str] = ()) -> Specification:
        """Return a copy that also uses `variables`."""
        other = self._copy()
        other.use(variables, categorical)
        return other

    def with_no_variables(self) -> Specification:
        """Return a copy that uses no variable yet, to find those of further formulas."""
        other = self._copy()
        other.variables.clear()
        other.categorical.clear()
        return other

    def with_parameters(self, names: Collection[str]) -> Specification:
        """Return a copy with only some of the parameters."""
        other = self._copy()
        other.parameters = {name: self.parameters[name] for name in names}
        return other

    def with_legacy(self, legacy: Legacy) -> Specification:
        """Return a copy that records the faults of its data in `legacy`."""
        other = self._copy()
        other.legacy = legacy
        return other

    def with_by_row(self, factors: Collection[str]) -> Specification:
        """Return a copy that lets some factors be stored by animal."""
        other = self._copy()
        other.by_row = set(factors)
        return other

    def with_units_apart(self) -> Specification:
        """Return a copy that gives each unit a stratum of its own."""
        other = self._copy()
        other.columns = [*self.columns, APART]
        other.variables.add(APART)
        return other

    @property
    def covariates(self) -> list[str]:
        """The individual covariates in use."""
        return [name for name in self.columns if name in self.variables and name not in self.design_variables]
