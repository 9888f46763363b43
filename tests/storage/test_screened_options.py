"""The text of any option is screened where it is parsed, with no code in its family or in a reader."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

import mrstats as mr
from mrstats.design.formulas import expression, fixed
from mrstats.design.formulas.formula import parse
from mrstats.models import record
from mrstats.storage import options

pytestmark = pytest.mark.filterwarnings("ignore::mrstats.IdentifiabilityWarning")


class MadeUpFamily(mr.CJS._family):
    """It has three options that hold text, and each reaches the design by another way."""

    def __init__(self, setup, *, usual="1", instead="1", closed_when="Time > 99"):
        super().__init__(setup)
        self.parameters["phi"] = replace(self.parameters["phi"], default=usual)
        self.instead = instead
        self.closed = fixed.Rule(closed_when, ("Time",), 0.0)

    def design(self, problem, name, formula):
        return super().design(problem, name, parse(self.instead) if name == "p" else formula)


class MadeUp(mr.CJS):
    _family = MadeUpFamily


@pytest.fixture
def made_up(monkeypatch, take_apart):
    classes = options.public_classes() | {"MadeUp": MadeUp}
    for module in (options, record):
        monkeypatch.setattr(module, "public_classes", lambda: classes)
    model = MadeUp("phi ~ 1", mr.datasets.dipper(), usual="sex", instead="I(Time * 2)", closed_when="Time * 2 > 99")
    return take_apart(model.fit())


def test_plain_options_load(made_up):
    assert list(mr.load(made_up.stream()).params.index) == ["phi:Intercept", "p:Intercept", "p:I(Time * 2)"]


@pytest.mark.parametrize(
    ("option", "text"), [("usual", "print(Time)"), ("instead", "print(Time)"), ("closed_when", "print(Time) == 1")]
)
def test_an_option_of_a_new_family_is_screened(made_up, monkeypatch, capsys, option, text):
    made_up.put("model", "options", option, text)
    monkeypatch.setattr(expression.Expression, "__init__", lambda *_: pytest.fail("A term was evaluated."))
    with pytest.raises(mr.DataError, match=r"calls print\(Time\).*trusted=True"):
        mr.load(made_up.stream())
    assert not capsys.readouterr().out


def test_what_the_user_writes_after_loading_is_not_screened(saved):
    data = mr.load(saved.stream()).model.dataset
    saved.put("model", "formulas", "phi", "print(weight)")
    with pytest.raises(mr.DataError, match="trusted=True"):
        mr.load(saved.stream())
    assert "phi:Time.astype(float)" in mr.CJS.from_formula("phi ~ Time.astype(float)", data).exog_names


def test_another_thread_is_not_screened_during_a_load(saved, monkeypatch):
    check = record._check
    parsed = []

    def parse_in_both_threads(problem, fields):
        with pytest.raises(mr.DataError, match="trusted=True"):
            parse("Time.astype(float)")
        with ThreadPoolExecutor(1) as pool:
            parsed.append(pool.submit(parse, "Time.astype(float)").result())
        check(problem, fields)

    monkeypatch.setattr(record, "_check", parse_in_both_threads)
    mr.load(saved.stream())
    assert [formula.text for formula in parsed] == ["Time.astype(float)"]
