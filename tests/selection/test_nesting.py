"""Which models are special cases of which, as their definitions say."""

from functools import cache

import numpy as np
import pytest

import mrstats as mr
from mrstats import datasets as sets
from mrstats.selection.comparing.nesting import why_not_nested

pytestmark = pytest.mark.filterwarnings("ignore")

UNCAUGHT = ["0" * t for t in range(6)]
FLOOD = {"flood": [0, 1, 1, 0, 0, 0, 0]}
NO_FOURTH = {"fixed": {"p": {"time == 4": 0}}}
ROBUST = {"primaries": [4] * 5}
CAPTURE = {"likelihood": "full-capture"}


@cache
def data(name):
    if name == "gap":
        return sets.simulate_survival(np.arange(90) % 3 + 1, 6, phi=0.8, p=[0.6, 0.6, 0, 0.6, 0.6], seed=1)
    if name == "rings":
        return sets.ducks(600, live=False)
    if name == "sheep":
        return sets.sheep(50, n_occasions=4)
    return sets.dipper() if name == "dipper" else getattr(sets, name)(150)


def build(kind, name, given):
    formula, options = (given, {}) if isinstance(given, str) else given
    options = options | ROBUST if kind == "RobustDesign" else options
    return getattr(mr, kind).from_formula(formula, data(name), **options)


def mixed(formula, heterogeneity, **options):
    return formula, {"heterogeneity": heterogeneity, **options}


def latent(formula, process):
    return formula, {"latent": {"weight": process}}


def moving(movement, formula="phi ~ 1", **options):
    return formula, {"movement": movement, **options}


CLOGLOG = {"links": {"phi": "cloglog"}}
MONTHS = {"intervals": [12] * 6}
UNEVEN = {"intervals": [1, 2, 1, 1, 3, 1]}
NO_RETURN = {"fixed": {"psi": {"state == 'B' and to_state == 'A'": 0}}}
CASES = [  # whether the first is nested in the second
    ("CJS", "dipper", ("phi ~ sex", CLOGLOG), "phi ~ sex + Time", True),
    ("CJS", "dipper", ("phi ~ Time", CLOGLOG), "phi ~ sex + Time", False),
    ("CJS", "dipper", ("phi ~ Time", CLOGLOG), ("phi ~ time", {"links": {"phi": "sin"}}), True),
    ("CJS", "dipper", ("phi ~ sex + Time", {"links": {"phi": "identity"}}), "phi ~ sex + time", False),
    ("CJS", "dipper", ("phi ~ 1", MONTHS), "phi ~ sex", True),
    ("CJS", "dipper", ("phi ~ 1", UNEVEN), "phi ~ sex", False),
    ("CJS", "dipper", ("phi ~ 1", UNEVEN), "phi ~ time", True),
    ("CJS", "dipper", ("p ~ Time", UNEVEN), "phi ~ time; p ~ Time + sex", False),
    ("CJS", "dipper", ("phi ~ flood", {"occasions": FLOOD}), "phi ~ time", True),
    (
        "CJS",
        "dipper",
        ("phi ~ flood", {"occasions": FLOOD}),
        ("phi ~ flood + sex", {"occasions": {"flood": [1, 1, 0, 0, 0, 0, 0]}}),
        False,
    ),
    ("CJS", "dipper", ("p ~ 1", {"fixed": {"p": 0.9}}), ("phi ~ sex", {"fixed": {"p": 0.8}}), False),
    ("CJS", "dipper", "p ~ 1", ("phi ~ time", {"fixed": {"p": {"time == 1987": 0.8}}}), False),
    ("CJS", "gap", ("p ~ 1", NO_FOURTH), "p ~ time", True),
    ("CJS", "gap", ("p ~ 1", NO_FOURTH), "p ~ Time", False),
    ("CJS", "dipper", "phi ~ Time", "phi ~ re(time)", False),
    ("CJS", "dipper", "phi ~ re(time)", "phi ~ time", True),
    ("CJS", "dipper", "phi ~ re(time)", "phi ~ Time + re(time)", True),
    ("CJS", "pups", "phi ~ weight", "phi ~ bs(weight)", True),
    ("CJS", "pups", "phi ~ bs(weight)", "phi ~ bs(weight) * sex", True),
    ("CJS", "pups", "phi ~ bs(weight)", "phi ~ weight + sex", False),
    ("CJS", "pups", ("phi ~ age", {"age_classes": [0, 2]}), ("phi ~ age", {"age_classes": [0, 1, 2]}), True),
    ("CJS", "pups", ("phi ~ age", {"age_classes": [0, 2]}), ("phi ~ age", {"age_classes": [0, 1, 3]}), False),
    (
        "CJS",
        "pups",
        ("phi ~ age", {"age_classes": [0, 2], "initial_age": 1}),
        ("phi ~ age", {"age_classes": [0, 1, 3]}),
        True,
    ),
    ("CJS", "pups", mixed("p ~ 1", {"phi": 2}), mixed("p ~ 1", {"phi": 2, "p": 2}), True),
    ("CJS", "pups", mixed("p ~ 1", {"phi": "normal"}), mixed("p ~ sex", {"p": "normal"}), False),
    ("Closed", "voles", "p ~ 1", mixed("p ~ 1", "normal"), True),
    ("Closed", "voles", "p ~ 1", mixed("p ~ 1", "beta"), True),
    ("Closed", "voles", "p ~ 1", mixed("p ~ b", "normal", fixed={"sigma": 1}), False),
    ("Closed", "voles", mixed("p ~ 1", "normal", fixed={"sigma": 1}), mixed("p ~ 1", "normal"), True),
    ("Closed", "voles", mixed("p ~ 1", "normal"), "p ~ b + mass", False),
    ("Closed", "voles", mixed("p ~ 1", "normal"), mixed("p ~ b", mr.mixing.Normal(nodes=61)), True),
    ("Closed", "voles", mixed("p ~ 1", "normal"), mixed("p ~ b", "t"), False),
    ("Closed", "voles", mixed("p ~ 1", "normal"), mixed("p ~ b", "normal", links={"p": "probit"}), False),
    ("Closed", "voles", mixed("p ~ 1", "normal"), mixed("p ~ b", "normal", likelihood="plug-in"), False),
    ("Closed", "voles", mixed("p ~ mass", "beta"), mixed("p ~ mass + b", "beta"), True),
    ("Closed", "voles", mixed("p ~ mass", "beta"), mixed("p ~ I(mass - 30) + b", "beta"), False),
    ("Closed", "voles", mixed("p ~ 1", 2), mixed("p ~ b", 2), True),
    ("Closed", "voles", mixed("p ~ 1", 2), mixed("p ~ 1", 3), True),
    ("Closed", "voles", mixed("p ~ 1", 3), mixed("p ~ time", 2), False),
    ("Closed", "voles", ("p ~ 1", {"partition": [["*"], UNCAUGHT]}), "p ~ b + mass", True),
    ("Closed", "voles", "p ~ b", ("p ~ 1", {"partition": [[""], UNCAUGHT[1:], ["*"]]}), True),
    (
        "Closed",
        "voles",
        ("p ~ 1", {"partition": [UNCAUGHT, ["*"]]}),
        ("p ~ 1", {"partition": [[""], ["0"], ["*"]]}),
        False,
    ),
    ("Closed", "voles", ("p ~ 1", {"constraints": np.diff(np.eye(63))}), "p ~ b", True),
    ("Closed", "voles", ("p ~ 1", {"constraints": np.diff(np.eye(63))[:, 1:]}), "p ~ b + mass", False),
    ("Closed", "voles", ("f0 ~ sex", {"likelihood": "full"}), ("p ~ sex; f0 ~ sex", {"likelihood": "full"}), True),
    ("MRR", "ducks", "phi ~ 1", "F ~ 1", True),
    ("MRR", "ducks", "F ~ 1", "phi ~ time", False),
    ("MRR", "sheep", latent("phi ~ 1", mr.AR1(bins=12)), latent("phi ~ weight", mr.AR1(bins=12, by="time")), True),
    ("MRR", "sheep", latent("phi ~ 1", mr.AR1(bins=12)), latent("phi ~ weight", mr.RandomWalk(bins=12)), False),
    ("MRR", "sheep", latent("phi ~ 1", mr.AR1(bins=12, by="time")), latent("phi ~ time", mr.AR1(bins=12)), False),
    ("MRR", "sheep", latent("phi ~ 1", mr.Trinomial()), latent("phi ~ weight", mr.Trinomial()), True),
    ("DeadRecovery", "rings", "r ~ 1", "f ~ time", True),
    ("DeadRecovery", "rings", "phi ~ sex; r ~ 1", "phi ~ sex; f ~ time", False),
    ("DeadRecovery", "rings", "phi ~ sex; f ~ 1", "phi ~ sex; r ~ sex", True),
    ("KnownFate", "hares", "phi ~ mass", "phi ~ mass + habitat", True),
    ("KnownFate", "hares", "phi ~ mass", "phi ~ time + habitat", False),
    ("Pradel", "frogs", "recruitment ~ 1", "growth ~ time", True),
    ("Pradel", "frogs", "phi ~ sex; recruitment ~ 1", "phi ~ sex; growth ~ time", False),
    ("POPAN", "frogs", "pent ~ Time; N ~ sex", "pent ~ time; N ~ sex", True),
    ("POPAN", "frogs", "pent ~ Time; N ~ sex", "pent ~ sex; p ~ time; N ~ sex", False),
    ("POPAN", "frogs", "N ~ sex", "p ~ sex * time", False),
    ("POPAN", "frogs", ("pent ~ 1", {"fixed": {"pent": {"time == 2": 0}}}), "pent ~ time", True),
    ("MultiState", "terns", "psi ~ 1", "psi ~ state:to_state", True),
    ("MultiState", "terns", "psi ~ state", "psi ~ to_state; phi ~ time", False),
    ("MultiState", "terns", ("psi ~ 1", NO_RETURN), "psi ~ state:to_state", True),
    ("MultiState", "terns", ("psi ~ 1", NO_RETURN), "psi ~ state", False),
    ("MultiState", "terns", "psi ~ 1", ("psi ~ state:to_state", {"unobservable": ["X"]}), True),
    ("MultiState", "terns", "psi ~ 1", ("p ~ time", {"unobservable": ["X"]}), False),
    ("MultiState", "terns", ("psi ~ 1", {"unobservable": ["X"]}), "psi ~ state:to_state", False),
    ("RobustDesign", "porpoises", moving("none"), moving("random"), True),
    ("RobustDesign", "porpoises", moving("none"), moving("markov"), True),
    ("RobustDesign", "porpoises", moving("random"), moving("markov"), True),
    (
        "RobustDesign",
        "porpoises",
        moving("random", "gamma ~ Time"),
        moving("markov", "gamma1 ~ Time; gamma2 ~ Time"),
        True,
    ),
    ("RobustDesign", "porpoises", moving("random", "gamma ~ Time"), moving("markov", "gamma2 ~ time"), False),
    ("RobustDesign", "porpoises", moving("markov"), moving("random", "gamma ~ time"), False),
    ("RobustDesign", "porpoises", moving("random"), moving("none", "p ~ time"), False),
    ("RobustDesign", "porpoises", moving("none", "p ~ b"), moving("random", "p ~ b + C(primary)"), True),
    ("RobustDesign", "porpoises", moving("markov", **CAPTURE), moving("markov", recruitment="random", **CAPTURE), True),
    ("RobustDesign", "porpoises", moving("random", **CAPTURE), moving("markov", "p ~ b", **CAPTURE), True),
    (
        "RobustDesign",
        "porpoises",
        moving("markov", recruitment="random", **CAPTURE),
        moving("markov", "p ~ time", **CAPTURE),
        False,
    ),
]


@pytest.mark.parametrize(("kind", "name", "small", "large", "nested"), CASES)
def test_nesting(kind, name, small, large, nested):
    cause = why_not_nested(build(kind, name, small).problem, build(kind, name, large).problem)
    assert (cause is None) == nested, cause
    assert "cannot be read" not in str(cause)


def test_nesting_follows_a_covariate_and_not_its_name():
    table = data("pups").to_frame()
    large = mr.CJS.from_formula("phi ~ weight + sex", table).fit()
    same = mr.lr_test(mr.CJS.from_formula("phi ~ weight", table).fit(), large)
    renamed = table.assign(z=3 - table.weight / 7).drop(columns="weight").iloc[::-1]
    np.testing.assert_allclose(mr.lr_test(mr.CJS.from_formula("phi ~ z", renamed).fit(), large), same, atol=1e-5)
    for other in (np.log(table.weight), table.weight.to_numpy()[::-1]):
        with pytest.raises(ValueError, match="not nested"):
            mr.lr_test(mr.CJS.from_formula("phi ~ weight", table.assign(weight=other)).fit(), large)


def test_the_smaller_model_is_the_nested_one_whatever_its_edf():
    line, curve = (mr.CJS.from_formula(f"phi ~ {terms}", data("pups")) for terms in ("weight", "bs(weight)"))
    fits = line.fit(), curve.fit(smoothing=1e12)
    assert mr.lr_test(*fits).equals(mr.lr_test(*fits[::-1]))
    with pytest.raises(ValueError, match="no more parameters"):
        mr.lr_test(fits[1], fits[1])


def test_anodev_takes_random_occasions_as_the_saturated_model():
    constant, flood, random, time = (
        build("CJS", "dipper", (f"phi ~ {terms}", {"occasions": FLOOD})).fit()
        for terms in ("1", "flood", "re(time)", "time")
    )
    np.testing.assert_allclose(mr.anodev(constant, flood, random), mr.anodev(constant, flood, time), rtol=0.02)


@pytest.mark.parametrize(
    ("name", "free", "shrunk"), [("dipper", "flood", "re(time)"), ("pups", "weight + I(weight**2)", "bs(weight)")]
)
def test_a_term_that_the_larger_model_shrinks_is_freed(name, free, shrunk):
    options = {"occasions": FLOOD} if name == "dipper" else {}
    small, both = (build("CJS", name, (f"phi ~ {terms}", options)).fit() for terms in (free, f"{free} + {shrunk}"))
    large = build("CJS", name, f"phi ~ {shrunk}").fit()
    np.testing.assert_allclose(mr.lr_test(small, large), mr.lr_test(small, both), atol=1e-3)
    np.testing.assert_allclose(mr.lr_test(large, small), mr.lr_test(small, both), atol=1e-3)


def test_two_covariates_beside_one_random_effect_are_not_nested():
    fits = [build("CJS", "dipper", (f"phi ~ {x} + re(time)", {"occasions": FLOOD})).fit() for x in ("flood", "Time")]
    with pytest.raises(ValueError, match="not nested"):
        mr.lr_test(*fits)


@pytest.mark.parametrize(("ours", "theirs"), [("bs(weight)", "bs(grams)"), ("re(site)", "re(plot)")])
def test_a_penalised_term_is_shared_whatever_it_is_called(ours, theirs):
    table = sets.pups(400).to_frame()
    table["site"] = np.searchsorted([14, 16, 17, 18, 19, 20, 22], table.weight)
    table = table.assign(grams=1000 * table.weight, plot=np.array(list("hgfedcba"))[table.site])
    small, large, renamed = (
        mr.CJS.from_formula(f"phi ~ {terms}", table).fit() for terms in (ours, f"{ours} + sex", f"sex + {theirs}")
    )
    np.testing.assert_allclose(mr.lr_test(small, renamed), mr.lr_test(small, large), atol=1e-3)
