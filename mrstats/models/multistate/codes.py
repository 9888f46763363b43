"""What the codes of multistate histories mean."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from mrstats.common.errors import DataError, FormulaError
from mrstats.common.limits import MAX_STATES, MAX_TRANSITIONS, check_limit
from mrstats.common.typing import Array
from mrstats.data import CaptureHistories
from mrstats.data.codes import present
from mrstats.design.cells import Cells
from mrstats.design.formulas.expression import Frame
from mrstats.design.formulas.fixed import NarrowedRule, Rule
from mrstats.models.parts.chains import SEEN, UNKNOWN
from mrstats.problem.fieldwork.records import refuse_rows

MOVE = ("state", "to_state")
_NUMBER_FOR_STATE = re.compile(r"\b(to_)?state\s*([=!<>]=?|(not\s+)?in\s*[\[(])\s*\d|\d\s*[=!<>]=?\s*(to_)?state\b")


class StateCodes(NamedTuple):
    """The live states, and the codes for found dead and for caught in an unknown state."""

    observable: tuple[str, ...]
    unobservable: tuple[str, ...] = ()
    dead: str | None = None
    unknown: str | None = None

    @classmethod
    def of(
        cls, data: CaptureHistories, unobservable: Sequence[str] | None, dead: str | None, unknown: str | None
    ) -> StateCodes:
        """Find the states in the data, given the model's options."""
        dead = _code("dead", "2" if dead is None and data.coding else dead)
        unknown = _code("unknown", unknown)
        if dead is not None and dead == unknown:
            raise DataError(f"dead= and unknown= are both {dead!r}. Give each its own code.")
        found = _codes_in_use(data)
        observable = tuple(code for code in found if code not in (".", "0", dead, unknown))
        if not observable:
            raise DataError("No animal was ever caught in a known state. Fit CJS or MRR instead.")
        hidden = _names(unobservable)
        for name in hidden:
            if len(name) == 1 and name in found and name != "0" and name.isalnum():
                problem = f"has the code {name!r}, which unobservable= lists. Name only states that are never seen."
                refuse_rows(data, (data.codes == ord(name)).any(axis=1), problem)
            if hidden.count(name) > 1 or name in ("", "0", ".", "dead", dead, unknown):
                raise DataError(f"unobservable= cannot name a state {name!r}, which already has a meaning.")
        n_states = len(observable) + len(hidden)
        check_limit(n_states, MAX_STATES, "states", "Pool them.")
        check_limit(n_states**2 * data.n_occasions, MAX_TRANSITIONS, "transitions (states x states x occasions)")
        return cls(observable, hidden, dead, unknown)

    @property
    def states(self) -> tuple[str, ...]:
        """All the live states, the observable ones first."""
        return self.observable + self.unobservable

    def check(self, data: CaptureHistories) -> None:
        """Refuse data with a code that these do not cover."""
        for code in set(_codes_in_use(data)) - {".", "0", self.dead, self.unknown, *self.observable}:
            refuse_rows(data, (data.codes == ord(code)).any(axis=1), f"has the state {code!r}, which the model lacks.")

    def events(self) -> Array:
        """Return the capture that each ASCII code stands for, as `event_codes` takes them."""
        table = np.zeros(256, np.uint8)
        table[[ord(code) for code in self.observable]] = SEEN + np.arange(len(self.observable))
        if self.unknown:
            table[ord(self.unknown)] = UNKNOWN
        return table

    def rules(self, cells: Cells, given: Sequence[Rule]) -> list[Rule]:
        """Return the user's fixed cells, kept off staying and off the capture of unobservable animals."""
        for rule in given:
            if _NUMBER_FOR_STATE.search(rule.condition or ""):
                raise FormulaError(f"States are text, so quote them in '{rule.condition}', as in \"state == '1'\".")
        if cells.parameter == "p" and self.unobservable:
            own = [self._by_visibility(rule, hidden=False) if rule.value else rule for rule in given]
            return [*own, self._by_visibility(Rule(None, (), 0.0), hidden=True)]
        if cells.parameter != "psi":
            return list(given)
        rules = []
        for rule in given:
            _, frame, n = cells.tabulate([*rule.variables, *MOVE], np.ones(cells.shape, bool))
            moves = _is_move(frame)[rule.matches(frame, n)]
            picks_both = moves.any() and not moves.all()
            rules.append(NarrowedRule.of(rule, "state != to_state", MOVE, _is_move) if picks_both else rule)
        return rules

    def _by_visibility(self, rule: Rule, hidden: bool) -> Rule:
        """Return a rule kept to the unobservable states, or to the others. Their names may be any text."""
        words = f"state {'in' if hidden else 'not in'} {list(self.unobservable)}"
        return NarrowedRule.of(rule, words, ("state",), partial(_is_in, self.unobservable, invert=not hidden))


def _names(given: Sequence[str] | None) -> tuple[str, ...]:
    """Return the names in a list, or the one name."""
    if given is None:
        return ()
    return (str(given),) if np.ndim(given) == 0 else tuple(map(str, given))


def _is_move(frame: Frame) -> Array:
    return np.asarray(frame["state"] != frame["to_state"])


def _is_in(states: Sequence[str], frame: Frame, invert: bool) -> Array:
    return np.isin(frame["state"], np.array(states, object), invert=invert)


def _codes_in_use(data: CaptureHistories) -> str:
    return present(data.codes if data.freq.all() else data.codes[data.freq > 0])


def _code(option: str, code: object) -> str | None:
    if code is not None and not re.fullmatch(r"[1-9A-Za-z]", str(code)):
        raise DataError(f"{option}= must be one letter or digit other than 0, not {code!r}.")
    return None if code is None else str(code)
