"""No coefficients, however wild, crash a kernel. Under .ci/sanitise this also finds reads out of bounds."""

import contextlib

import numpy as np
import pytest
from hard_data import CASES, ordinary

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize("name", CASES)
def test_wild_coefficients(name):
    case, rng = CASES[name], np.random.default_rng(1)
    frame = ordinary(case, n=40)
    plain = "full" in name or name == "POPAN"
    model = case.build("Time" if plain else "x + g", frame)
    n = len(model.exog_names)
    for size in (30.0, 800.0, 1e18, 1e300):
        for params in (np.full(n, size), np.full(n, -size), size * rng.choice([-1, 0, 1], n)):
            assert model.score(params).shape == (n,)
            assert model.loglikeobs(params).shape == (len(frame),)
            assert model.loglike(params) != np.inf
            with contextlib.suppress(ValueError):
                assert model.simulate(params, seed=1).n_occasions == 6
        with contextlib.suppress(ValueError):
            result = model.fit(params, maxiter=20)
            assert not result.converged or np.isfinite([result.llf, *result.params]).all()
    for params in (np.zeros(n + 1), np.full(n, np.nan), np.zeros((n, 2)), []):
        with pytest.raises(ValueError, match="finite coefficients"):
            model.loglike(params)
