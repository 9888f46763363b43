"""Every model class, and data sets that are hard for all of them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import mrstats as mr


def live(seen, rng):
    return np.where(seen, "1", "0")


def with_deaths(seen, rng):
    """Every third animal is found dead just after it was last seen."""
    codes, after = live(seen, rng), seen.shape[1] - seen[:, ::-1].argmax(axis=1)
    rows = np.flatnonzero((after < seen.shape[1]) & (np.arange(len(seen)) % 3 == 0) & (seen.sum(axis=1).max() > 1))
    rows = rows[seen.any(axis=0)[after[rows]]]
    codes[rows, after[rows]] = "2"
    return codes


def deaths_only(seen, rng):
    codes = with_deaths(seen, rng)
    codes[seen & (seen.cumsum(axis=1) > 1)] = "0"
    return codes


def fates(seen, rng):
    """Known fates: alive from the first sighting to the last, and then dead."""
    alive = np.logical_or.accumulate(seen, axis=1) & np.logical_or.accumulate(seen[:, ::-1], axis=1)[:, ::-1]
    return np.where(alive, "1", np.where(np.roll(alive, 1, axis=1) & (np.arange(seen.shape[1]) > 0), "2", "0"))


def sites(seen, rng):
    return np.where(seen, np.where((rng.random(seen.shape) < 0.2).cumsum(axis=1) % 2, "B", "A"), "0")


class Case(NamedTuple):
    """A model class, the parameter that takes the covariates, and how to code sightings for it."""

    model: type
    lead: str = "phi"
    code: Any = live
    options: Any = None
    closed: bool = False

    def frame(self, seen, **covariates):
        rng = np.random.default_rng(1)
        frame = pd.DataFrame({"ch": ["".join(row) for row in self.code(seen, rng)]} | covariates)
        if "latent" in (self.options or {}):
            values = np.where(seen, rng.normal(size=(len(seen), 1)) + rng.normal(size=seen.shape), np.nan)
            frame = frame.join(pd.DataFrame(values, columns=[f"w_{t + 1}" for t in range(seen.shape[1])]))
        return frame

    def keywords(self, frame):
        options = dict(self.options or {})
        if self.model.__name__ == "RobustDesign":
            options["primaries"] = [2] * (len(frame["ch"].iloc[0]) // 2)
        return options

    def build(self, terms, frame, more=""):
        return self.model.from_formula(f"{self.lead} ~ {terms}; {more}", frame, **self.keywords(frame))


CASES = {
    "CJS": Case(mr.CJS),
    "CJS-normal": Case(mr.CJS, options={"heterogeneity": "normal"}),
    "CJS-latent": Case(mr.CJS, options={"latent": {"w": mr.AR1(bins=20)}}),
    "MRR": Case(mr.MRR, code=with_deaths),
    "DeadRecovery": Case(mr.DeadRecovery, code=deaths_only),
    "KnownFate": Case(mr.KnownFate, code=fates),
    "MultiState": Case(mr.MultiState, code=sites),
    "POPAN": Case(mr.POPAN),
    "Pradel": Case(mr.Pradel),
    "RobustDesign": Case(mr.RobustDesign, options={"movement": "random"}),
    "RobustDesign-full-capture": Case(mr.RobustDesign, options={"movement": "none", "likelihood": "full-capture"}),
    "Closed": Case(mr.Closed, "p", closed=True),
    "Closed-full": Case(mr.Closed, "p", options={"likelihood": "full"}, closed=True),
    "Closed-normal": Case(mr.Closed, "p", options={"heterogeneity": "normal"}, closed=True),
    "Closed-classes": Case(mr.Closed, "p", options={"heterogeneity": 2}, closed=True),
}


def sightings(case, n=150, n_occasions=6, phi=0.8, p=0.5):
    """Return whether each animal that was ever seen was seen at each occasion."""
    rng = np.random.default_rng(1)
    occasion = np.arange(n_occasions)
    entry = rng.integers(n_occasions - 1, size=(n, 1)) * (rng.random((n, 1)) < 0.6)
    alive = (occasion >= entry) & (occasion < entry + rng.geometric(1 - phi, (n, 1))) | case.closed
    seen = alive & (rng.random(alive.shape) < p)
    return seen[seen.any(axis=1)]


def ordinary(case, **settings):
    seen = sightings(case, **settings)
    n = np.arange(len(seen))
    return case.frame(seen, x=np.sin(n).round(3), g=np.array(["a", "b"])[n % 2])


def one_animal(case):
    return case.build("1", case.frame(np.array([[1, 0, 1, 1, 0, 0]], bool)))


def no_recaptures(case):
    seen = sightings(case)
    return case.build("1", case.frame(seen & (seen.cumsum(axis=1) == 1)))


def always_seen(case):
    return case.build("1", case.frame(np.ones((40, 6), bool)))


def empty_occasion(case):
    seen = sightings(case) & (np.arange(6) != 3)
    name = {"DeadRecovery": "r", "KnownFate": "phi"}.get(case.model.__name__, "p")
    frame = case.frame(seen[seen.any(axis=1)])
    return case.build("time", frame) if name == case.lead else case.build("1", frame, f"{name} ~ time")


def separation(case):
    """The animals of one group, which are also those with x above 0, are all seen only once."""
    seen = sightings(case)
    once = np.arange(len(seen)) % 4 == 0
    seen[once] &= seen[once].cumsum(axis=1) == 1
    frame = case.frame(seen, g=np.where(once, "b", "a"))
    return case.build(
        "g", frame.assign(ch=frame["ch"].mask(once & (case.code is not fates), frame["ch"].str.replace("2", "0")))
    )


def long_study(case):
    return case.build("1", ordinary(case, n=100, n_occasions=500, phi=0.98, p=0.3))


# Each has the same fit as the plain formula on the ordinary data.
EQUIVALENTS = {
    "empty level": ("g", "g", lambda frame: frame.assign(g=pd.Categorical(frame["g"], ["none", "a", "c", "b"]))),
    "level without animals": (
        "g",
        "g",
        lambda frame: pd.concat([frame.assign(freq=1), frame[:1].assign(g="c", freq=0)], ignore_index=True),
    ),
    "constant covariate": ("1", "z + h", lambda frame: frame.assign(z=3.7, h="only")),
    "duplicated covariate": ("x", "x + z", lambda frame: frame.assign(z=2 * frame["x"] - 1)),
    "near 1e9": ("x", "x", lambda frame: frame.assign(x=1e9 + 1000 * frame["x"])),
    "times 1e9": ("x", "x", lambda frame: frame.assign(x=1e9 * frame["x"])),
    "near 1e-9": ("x", "x", lambda frame: frame.assign(x=1e-9 * frame["x"])),
}
DEGENERATE = [one_animal, no_recaptures, always_seen, empty_occasion, separation]
