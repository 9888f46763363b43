"""Loading runs no code from the file, and any damage is a DataError."""

import contextlib
import copy
import io
import pickle
import zipfile

import numpy as np
import pytest
from saved_results import RESULTS

import mrstats as mr
from mrstats.common import limits
from mrstats.design.formulas import expression, fixed
from mrstats.design.formulas.formula import quote_backticks
from mrstats.design.formulas.screening import Screen

CODE = [
    "I(__import__('os').getcwd() * weight)",
    "I(eval('weight'))",
    "open(sex)",
    "np.load(sex)",
    "np.save('x', weight)",
    "np.lib.npyio.load(sex)",
    "I(weight.to_csv('x'))",
    "I(weight.__class__)",
    "I(weight[0])",
    "I([w for w in weight])",
    "I((lambda: weight)())",
    "I((w := weight))",
    "I(f'{weight}')",
    "C(sex, exit)",
    "C(sex, **weight)",
    "np.log(*weight)",
    "np.log(weight, weight)",
    "np.log(weight, out=weight)",
    "bs(weight, k=print(1))",
    "tree(weight, depth=print(1))",
    "learner(weight + print(weight))",
    "Q(sex)",
    "Q('wei\\x67ht')",
    "I(weight) # ; p ~ print(weight)",
]
HUGE = [
    "I(weight + 9**9**9)",
    "I(weight + abs(9)**abs(9)**abs(9))",
    "I(weight + ((1 < 2) + 9) ** 10**10)",
    "I(weight + ((2 < 1 < weight) + 9) ** 10**10)",
    "I(weight + (1 << 10**12))",
    "I(np.maximum(weight, 100000000000000000000000000) ** 10**10)",
    "I(sex * 10**12)",
    "np.multiply(sex, 10**12)",
    "I(sex % weight)",
    "I(sex == 'a' * 10**12)",
    "I(weight * [[1], [2]])",
    "C(sex, levels=[0] * 10**12)",
    "C(weight, levels=range(10**12))",
    "I(weight + np.ones(10**12))",
    "bs(weight, df=10**9)",
    "bs(weight, 10**9)",
    "cr(weight, df=10**9)",
    "te(cr(weight, df=99), cr(weight, df=99), cr(weight, df=99))",
    "round(weight, 10**9)",
    " * ".join(f"I(weight + {i})" for i in range(40)),
    "learner((" + " + ".join(f"I(weight + {i})" for i in range(40)) + ")**30)",
    "(weight + sex)**999999",
    "I(" + "-" * 5000 + "weight)",
]
PLAIN = [
    "0 + sex * time - 1 + age:sex + sex/weight + (sex + Time + weight)**2",
    "bs(weight, k=15, bounds=(0, 3 * 10), penalty_order=2) * sex + te(weight, Age, k=[4, 5]) + re(time, sex) + s(Age)",
    "bs(weight, df=4, degree=2) + cr(weight, knots=[1, 2.5]) + te(cr(weight, df=4), cc(Age, df=4))",
    "I(weight**2) + I((weight - 18) / 3) + I(-weight) + np.log(weight + 1) + sqrt(abs(weight)) + np.round(weight, 1)",
    "np.sin(2 * np.pi * Time / 12) + np.minimum(Age, 3) + np.clip(weight, 0, 1e9) + I(weight / np.log(2))",
    "I((sex == 'M') * weight) + I((Age > 1) & (Age < 4)) + np.where(sex == 'M', weight, 0) + np.isin(time, [2, 3])",
    "C(sex, Treatment(reference='M')) + C(age, Sum) + C(sex, levels=['M', 'F']) + C(sex, [[1], [-1]]) + C(Age > 2)",
    "center(weight) + standardize(np.log(weight), ddof=1) + Q('weight') + I(Q('id') ** 2) + id",
    "tree(weight, sex, depth=2) + learner(time + sex * weight)",
]


@pytest.fixture
def nothing_evaluated(monkeypatch):
    def fail(*_, **__):
        pytest.fail("Something from the file was evaluated.")

    monkeypatch.setattr(expression.Expression, "__init__", fail)
    monkeypatch.setattr(fixed.Rule, "matches", fail)


def screen(engine="patsy", **constants):
    return Screen(engine, {"weight", "sex", "id"}, {"weight", "id", "Age", "Time"}, constants)


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
def test_formulas_that_run_code_or_fill_the_memory_are_refused(saved, nothing_evaluated, engine):
    saved.put("model", "options", "engine", engine)
    for text in CODE + HUGE:
        saved.put("model", "formulas", "phi", text)
        with pytest.raises(mr.DataError, match=r"trusted=True|Cannot parse|not for one parameter"):
            mr.load(saved.stream())


@pytest.mark.parametrize("text", PLAIN)
def test_plain_formulas_pass(text):
    screen().formula(text)
    with pytest.raises(mr.DataError, match="calls print"):
        screen().formula(text + " + print(weight)")


def test_formulaic_has_syntax_of_its_own():
    screen("formulaic").formula(
        "`my weight` + {weight**2} + poly(weight, 3) + C(sex, contr.treatment('M')) + (a + b)^2"
    )
    for text in ["{print(weight)}", "poly(weight, 10**9)", "`a'`", "C(sex, contr.__class__)"]:
        with pytest.raises(mr.DataError, match="trusted=True"):
            screen("formulaic").formula(text)


def test_constants_are_screened_by_their_values():
    screen(cut=2.0, numpy=np, ln=np.log).formula("I(weight * cut) + numpy.exp(weight) + ln(weight)")
    for text, value in [("I(weight + n**n)", 10**9), ("bs(weight, df=n)", 10**9), ("I(n * 10**9 + sex)", "text")]:
        with pytest.raises(mr.DataError, match="trusted=True"):
            screen(n=value).formula(text)


def test_a_constant_cannot_stand_in_for_what_would_be_evaluated(saved, nothing_evaluated):
    saved.put("model", "constants", "state", 2)
    saved.put("model", "formulas", "phi", "I(weight + state * 10**12)")
    with pytest.raises(mr.DataError, match="uses state"):
        mr.load(saved.stream())
    saved.put("model", "formulas", "phi", "weight")
    saved.put("model", "options", "eval_env", None)
    with pytest.raises(mr.DataError, match=r"damaged.*eval_env"):
        mr.load(saved.stream())


def test_conditions_are_screened(saved, nothing_evaluated):
    for text in ["time == 4", "time in [2, 3] and not sex == 'M' | `my age` >= 2", "1 < Time < 4", "Time % 2 == 0"]:
        screen().condition(text)
    for text in ["time.to_csv('x')", "time == 9**9**9", "sex * 10**12 == 1", "time == 1\nprint(1)", "time == 1 # x"]:
        saved.put(
            "model", "options", "fixed", {"type": "dict", "items": [["p", {"type": "dict", "items": [[text, 0]]}]]}
        )
        with pytest.raises(mr.DataError, match=r"saved condition.*trusted=True"):
            mr.load(saved.stream())


def test_a_backtick_in_a_string_starts_no_name():
    assert quote_backticks("Q('a` + f() + `b') + `c d`") == "Q('a` + f() + `b') + Q('c d')"


@pytest.mark.parametrize(("field", "value"), [("candidates", ["1", "print(weight)"]), ("general", "print(weight)")])
def test_the_candidates_of_a_search_are_screened(take_apart, capsys, field, value):
    saved = take_apart(RESULTS["search"]())
    saved.put("search", field, "p", value)
    with pytest.raises(mr.DataError, match=r"calls print.*trusted=True"):
        mr.load(saved.stream())
    assert not capsys.readouterr().out


def test_a_second_formula_cannot_hide_in_a_name_or_a_text(saved, nothing_evaluated):
    for name, text in [
        ("phi", "1; p ~ print(weight)"),
        ("phi ~ print(weight); p", "1"),
        ("phi ~ print(weight) +", "1"),
    ]:
        saved.record("model")["formulas"]["items"] = [[name, text]]
        with pytest.raises(mr.DataError, match="not for one parameter"):
            mr.load(saved.stream())


@pytest.mark.parametrize(
    "value",
    [
        {"type": "numpy", "name": "load"},
        {"type": "option", "name": "CJS", "arguments": {"type": "dict", "items": []}},
        {"type": "option", "name": "os.system", "arguments": {"type": "dict", "items": []}},
        {"type": "column", "dtype": "U999999999", "values": []},
    ],
)
def test_only_known_objects_are_built(saved, value):
    saved.put("model", "constants", "f", value)
    with pytest.raises(mr.DataError, match="damaged"):
        mr.load(saved.stream())


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


def test_arrays_are_never_unpickled_or_allocated_on_trust(saved, monkeypatch):
    name = saved.record("fit")["theta"]["file"]
    pickled, plain = npy(np.array([print], object)), npy(np.zeros(3))
    monkeypatch.setattr(pickle, "load", pytest.fail)
    for data, message in [
        (pickled, "only numbers and dates"),
        (plain.replace(b"(3,), }" + b" " * 12, b"(3000000000000,), }"), "size that its header gives"),
        (npy(np.zeros((0, 10**12))), "Too many bytes"),
        (npy(np.zeros(4)), "'theta' has the shape"),
        (npy(np.full(3, np.nan)), "not finite"),
        (plain, "not the one that was fitted"),
    ]:
        saved.members[name] = data
        with pytest.raises(mr.DataError, match=message):
            mr.load(saved.stream())


def test_an_oversized_archive_needs_trust(saved, monkeypatch):
    saved.members["padding"] = bytes(2**21)
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 2**20)
    with pytest.raises(mr.DataError, match=r"Too many bytes once unpacked.*trusted=True"):
        mr.load(saved.stream())
    assert mr.load(saved.stream(), trusted=True).converged
    # One array that is named many times counts each time.
    saved.members["padding"] = npy(np.zeros(2**14))
    saved.record("fit")["more"] = [{"type": "array", "file": "padding"}] * 10
    with pytest.raises(mr.DataError, match="Too many bytes once unpacked"):
        mr.load(saved.stream())


def test_a_cut_off_file_says_so(saved):
    for length in [0, 3, 100, len(saved.content) // 2, len(saved.content) - 1]:
        with pytest.raises(mr.DataError, match="cut off"):
            mr.load(io.BytesIO(saved.content[:length]))


def test_a_later_format_says_so(saved):
    saved.manifest |= {"format_version": 99, "written_by": "7.0", "records": "anything"}
    with pytest.raises(mr.DataError, match=r"later format \(version 99, written by mrstats 7.0\).*Upgrade"):
        mr.load(saved.stream())


def test_other_files_are_named_as_such(tmp_path):
    (tmp_path / "data.csv").write_text("ch\n101\n")
    with zipfile.ZipFile(tmp_path / "book.xlsx", "w") as archive:
        archive.writestr("sheet.xml", "")
    for name in ("data.csv", "book.xlsx"):
        with pytest.raises(mr.DataError, match=r"not a result saved by mrstats.*mrstats\.read"):
            mr.load(tmp_path / name)
    with pytest.raises(FileNotFoundError):
        mr.load(tmp_path / "absent.mrs")


def test_a_flipped_bit_is_an_error_or_changes_nothing(saved):
    rng, expected, refused = np.random.default_rng(1), str(mr.load(saved.stream())), 0
    for _ in range(40):
        content = bytearray(saved.content)
        content[rng.integers(len(content))] ^= 1 << rng.integers(8)
        try:
            assert str(mr.load(io.BytesIO(content))) == expected
        except mr.DataError:
            refused += 1
    assert refused > 20


@pytest.mark.parametrize("name", ["bootstrap", "search", "boosted_trees"])
def test_any_field_missing_or_of_another_type_is_at_worst_a_data_error(take_apart, name):
    saved, rng = take_apart(RESULTS[name]()), np.random.default_rng(1)
    manifest, odd = saved.manifest, [None, -1, "x", [], {}, 1e300, {"type": "record", "number": 0}]
    fields = [(i, field) for i, record in enumerate(manifest["records"]) for field in record]
    for i, field in (fields[j] for j in rng.choice(len(fields), 15, replace=False)):
        saved.manifest = copy.deepcopy(manifest)
        saved.manifest["records"][i][field] = odd[rng.integers(len(odd))]
        with contextlib.suppress(mr.DataError):
            assert mr.load(saved.stream()).summary().as_text()
