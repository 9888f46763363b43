"""Newton's steps, against the quasi-Newton search that needs only a gradient."""

import numpy as np
import pandas as pd
import pytest
from scenarios import histories

import mrstats as mr
from mrstats._ext import Callback, ascend
from mrstats.estimate.fitting.optimise import maximise
from mrstats.estimate.likelihood import Likelihood


class GradientOnly(Likelihood):
    def __init__(self, inner):
        super().__init__(inner.coefficients, inner.weights)
        self.inner = inner

    def compile(self):
        return Callback(self.inner.objective, self.coefficients.size)

    def by_unit(self, theta):
        return self.inner.by_unit(theta)


def study(seed, n):
    rng = np.random.default_rng(seed)
    return pd.concat([histories("CJS", rng, n, name) for name in "abc"], ignore_index=True)


def both_searches(formula, frame):
    likelihood = mr.CJS.from_formula(formula, frame).problem.likelihood
    assert likelihood.objective.information is not None
    penalty = np.zeros(likelihood.coefficients.size)
    return maximise(likelihood, penalty), maximise(GradientOnly(likelihood), penalty)


@pytest.mark.parametrize("seed", [0, 1, 65, 82])  # in the last two, Newton's steps would end on a lower peak
def test_a_small_study_with_several_peaks_ends_on_the_same_one_either_way(seed):
    found, plain = both_searches("phi ~ g * time + x; p ~ time + x", study(seed, 20))
    assert found.llf == pytest.approx(plain.llf, abs=1e-5)


def test_a_large_study_reaches_its_boundaries_in_fewer_steps():
    frame = study(0, 2000)
    missed = (frame.g == "a") & (frame.ch.str[2] == "0") & (frame.ch.str[:2] != "00")
    found, plain = both_searches("phi ~ g + x; p ~ g * time", frame[~missed])
    assert found.converged
    assert found.llf == pytest.approx(plain.llf, abs=1e-7)
    assert found.spectrum().flat.shape[1] == plain.spectrum().flat.shape[1] > 0
    assert found.steps < plain.steps


def test_a_search_goes_on_from_its_own_inverse_as_if_it_had_not_stopped():
    likelihood = mr.CJS.from_formula("phi ~ g + x; p ~ time", study(0, 50)).problem.likelihood
    start = likelihood.coefficients.start
    penalty = np.zeros(len(start))
    inverse = np.eye(len(start)) / 50
    whole = ascend(likelihood.objective, start, penalty, inverse, 0.0, 7)[0]
    part = ascend(likelihood.objective, start, penalty, inverse, 0.0, 3, inverse_out=inverse)[0]
    np.testing.assert_allclose(ascend(likelihood.objective, part, penalty, inverse, 0.0, 4)[0], whole, atol=1e-10)
