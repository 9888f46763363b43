"""Random studies for every model class, with the options and the flaws of real ones mixed at random."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import expit

import mrstats as mr

MODELS = ["CJS", "MRR", "DeadRecovery", "KnownFate", "MultiState", "POPAN", "Pradel", "Closed", "RobustDesign"]
PRIMARIES = [2, 3, 2, 2]
GROUPED = ("POPAN", "Pradel")  # models that take no continuous covariate of the animals


@dataclass(frozen=True)
class Scenario:
    model: str
    frame: pd.DataFrame
    terms: dict
    options: dict
    c_hat: float

    def fit(self):
        formula = "; ".join(f"{name} ~ {terms}" for name, terms in self.terms.items())
        return getattr(mr, self.model).from_formula(formula, self.frame, **self.options).fit(c_hat=self.c_hat)

    def with_options(self, **options):
        return replace(self, options=self.options | options)

    def __repr__(self):
        return f"Scenario({self.model}, {self.frame.freq.abs().sum()} animals, {self.terms}, {self.options})"


def periods_of(model):
    return np.repeat(np.arange(len(PRIMARIES)), PRIMARIES) if model == "RobustDesign" else np.arange(5)


def histories(model, rng, n, group, *, loss=0.0, skipped=None):
    """Return a table of one group's histories. `loss` is the share not released, and nobody looks at `skipped`."""
    periods = periods_of(model)
    x = rng.normal(size=n).round(1)
    phi = np.ones(n) if model == "Closed" else expit(rng.uniform(0.5, 1.5) + 0.4 * x)
    p = {"KnownFate": 1.0, "DeadRecovery": 0.0}.get(model, rng.uniform(0.35, 0.7))
    recovery = {"KnownFate": 1.0, "DeadRecovery": 0.5, "MRR": 0.4}.get(model, 0.0)
    marked_on_arrival = model in ("KnownFate", "DeadRecovery")
    arrival = np.zeros(n, int) if model == "Closed" else np.maximum(rng.integers(-2, periods[-1] + 1, n), 0)
    alive, marked, lost = np.zeros((3, n), bool)
    state = rng.integers(3, size=n)
    codes = np.full((n, len(periods)), "0")
    for t, period in enumerate(periods):
        if t == 0 or period != periods[t - 1]:
            died = alive & (rng.random(n) > phi)
            codes[died & marked & (rng.random(n) < recovery) & (t != skipped), t] = "2"
            alive = (alive & ~died) | (arrival == period)
            state = np.where(rng.random(n) < 0.4, rng.integers(3, size=n), state)
        caught = alive & ((rng.random(n) < p) | (marked_on_arrival & ~marked)) & (t != skipped)
        codes[caught, t] = np.array(list("ABC"))[state[caught]] if model == "MultiState" else "1"
        marked |= caught
        removed = caught & (rng.random(n) < loss)
        lost |= removed
        alive &= ~removed
    if skipped is not None:
        codes[codes[:, skipped] == "0", skipped] = "."
    frame = pd.DataFrame({"ch": ["".join(row) for row in codes], "sign": np.where(lost, -1, 1), "g": group, "x": x})
    if model in GROUPED:
        frame["x"] = np.where(x > 0, 1.0, -1.0)
    frame = frame[marked].value_counts().rename("freq").sort_index().reset_index()
    return frame.assign(freq=frame.freq * frame.pop("sign"))


def group(model, rng, n, name, *, dots=True):
    """Return one group, with its own losses and effort where the model allows them."""
    loss = rng.choice([0.0, 0.1]) if model not in ("DeadRecovery", "KnownFate", "Closed") else 0.0
    may_skip = dots and model in ("CJS", "MRR", "MultiState", "RobustDesign")
    skipped = 3 if may_skip and rng.random() < 0.3 else None
    return histories(model, rng, n, name, loss=loss, skipped=skipped)


def scenario(model, seed, *, survival=None, detection=None, groups=("a", "b")):
    """Return a study with a size, formulas and options that follow from `seed`."""
    rng = np.random.default_rng([MODELS.index(model), seed])

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    size = pick(25, 80, 300)
    frame = pd.concat([group(model, rng, size, name) for name in groups], ignore_index=True)
    curve = () if model in GROUPED or size < 300 else ("g + bs(x, k=6)",)
    phi = pick(*(survival or ("g", "g + x", "time", "g + time", "g * x", "g * time", *curve)))
    p = pick(*(detection or ("1", "g", "time", "g + Time", "g + x")))
    terms = {
        "CJS": {"phi": phi, "p": p},
        "MRR": {"phi": phi, "p": p, "r": "g"},
        "DeadRecovery": {"phi": phi, pick("r", "f"): "g"},
        "KnownFate": {"phi": phi},
        "MultiState": {"phi": phi, "p": p, "psi": pick("1", "state", "state:to_state")},
        "POPAN": {"phi": phi, "p": p, "pent": pick("g", "g * time"), "N": "g * x" if "x" in phi + p else "g"},
        "Pradel": {"phi": phi, "p": p, pick("recruitment", "seniority"): "g"},
        "Closed": {"p": p},
        "RobustDesign": {"phi": phi, "p": p},
    }[model]
    options = {}
    if model != "Closed":
        n_intervals = periods_of(model)[-1]
        options["intervals"] = pick(np.ones(n_intervals), rng.choice([0.5, 1.0, 2.0], n_intervals))
        options["links"] = {"phi": pick("logit", "logit", "probit", "cloglog")}
        if "time" in phi and rng.random() < 0.3:
            options["fixed"] = {"phi": {"time == 2": 0.7}}
    if model == "RobustDesign":
        options |= {"primaries": PRIMARIES, "movement": pick("none", "random")}
    same_effort = not frame.ch.str.contains(".", regex=False).any()
    if model in ("Closed", "RobustDesign") and "x" not in phi + p and same_effort and rng.random() < 0.5:
        options["likelihood"] = "full"
        terms["f0"] = "g" if model == "Closed" else "g * time"
    return Scenario(model, frame, terms, options, pick(1.0, 1.0, 1.7))
