"""Rankin et al. (2016): the 36 robust-design models of the dolphins, their Table 4 and the averaged abundance."""

from benchmarks import common  # isort: skip

import argparse
import itertools
import warnings
from pathlib import Path

import mrstats as mr
from mrstats.estimate.parallel import parallel_map

DOLPHINS = Path(__file__).resolve().parents[3] / "shared/data/robust/dolphins.csv"
OPTIONS = {"primaries": [5, 5, 10, 5, 3]}
TIED = "C(np.minimum(primary, 3))"  # the last two intervals share a value
CAPTURE = {"1": "p(.)", "C(primary)": "p(t)", "time": "p(t, s)"}
MOVES = [("1",), ("time",), *itertools.product(["1", "time"], repeat=2)]
# The paper's Table 4: parameters, delta AICc and cumulative weight.
TABLE_4 = {
    "phi(.) gamma(t) p(t, s)": (38, "0.00", "0.394"),
    "phi(.) gamma2(t) gamma1(.) p(t, s)": (39, "0.22", "0.748"),
    "phi(.) gamma2(t) gamma1(t) p(t, s)": (41, "2.84", "0.843"),
    "phi(t) gamma(t) p(t, s)": (40, "2.87", "0.937"),
    "phi(t) gamma2(t) gamma1(.) p(t, s)": (41, "3.96", "0.992"),
    "phi(t) gamma2(t) gamma1(t) p(t, s)": (41, "7.77", "> 0.999"),
}


def fit(choice):
    """Return a model's name and its fit by the full likelihood."""
    phi, moves, p = choice
    sides = {"phi": phi, **dict(zip(["gamma"] if len(moves) == 1 else ["gamma2", "gamma1"], moves, strict=True))}
    name = " ".join([*(f"{key}({'.' if side == '1' else 't'})" for key, side in sides.items()), CAPTURE[p]])
    all_vary = list(sides.values()) == ["time"] * 3
    sides = {key: TIED if side == "time" and (key == "phi" or all_vary) else side for key, side in sides.items()}
    formula = [f"{key} ~ {side}" for key, side in (sides | {"p": p}).items()]
    movement = "random" if len(moves) == 1 else "markov"
    model = mr.RobustDesign.from_formula(formula, mr.read(DOLPHINS), movement=movement, likelihood="full", **OPTIONS)
    return name, model.fit()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n-jobs", type=int, default=1)
    n_jobs = parser.parse_args().n_jobs
    if not DOLPHINS.exists():
        print(f"Skipped: the dolphin histories are not at {DOLPHINS}.")
        return
    fits = dict(parallel_map(fit, list(itertools.product(["1", "time"], MOVES, CAPTURE)), n_jobs=n_jobs))
    selection = mr.compare(list(fits.values()))
    table, names = selection.table, sorted(fits, key=lambda name: fits[name].aicc)
    assert table.converged.all()
    rows = []
    for name, edf, delta, weight in list(zip(names, table.edf, table.delta, table.weight.cumsum(), strict=True))[:7]:
        pairs = zip([f"{edf:.0f}", f"{delta:.2f}", f"{weight:.3f}"], TABLE_4.get(name, [""] * 3), strict=True)
        rows.append([name, *itertools.chain(*pairs)])
    header = ["model", "parameters", "paper", "delta AICc", "paper", "cumulative weight", "paper"]
    print(common.markdown(header, rows), end="\n\n")

    with warnings.catch_warnings(action="ignore", category=mr.IdentifiabilityWarning):  # of entry; not of abundance
        options = {"likelihood": "full-capture", "heterogeneity": "normal", **OPTIONS}
        mixed = mr.RobustDesign.from_formula("gamma2 ~ time; p ~ time", mr.read(DOLPHINS), **options).fit()
    rows = [
        [
            a.primary,
            *(f"{x.estimate:.1f} ({x.lower:.0f}, {x.upper:.0f})" for x in (a, b)),
            f"{b.estimate / a.estimate - 1:.1%}",
        ]
        for a, b in zip(selection.abundance().itertuples(), mixed.abundance().itertuples(), strict=True)
    ]
    print(common.markdown(["primary period", "average of 36 models", "with heterogeneity", "increase"], rows))
    sigma = mixed.estimates("sigma_p").iloc[0]
    print(f"\nThe SD of the individual effect is {sigma.estimate:.2f} ({sigma.lower:.2f}, {sigma.upper:.2f}).")


if __name__ == "__main__":
    main()
