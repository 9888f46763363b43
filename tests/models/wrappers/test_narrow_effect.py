"""The short rule for a normal effect that has all but vanished."""

import numpy as np
import pytest

import mrstats as mr


@pytest.mark.parametrize("sigma", [1e-6, 0.01, 0.03])
def test_it_gives_the_likelihood_and_score_of_many_nodes(sigma):
    short, long = (
        mr.Closed.from_formula("p ~ b", mr.datasets.voles(), heterogeneity=mr.mixing.Normal(nodes=nodes))
        for nodes in (None, 101)
    )
    params = [-1.0, 0.5, np.log(sigma)]
    assert short.loglike(params) == pytest.approx(long.loglike(params), rel=0, abs=1e-7)
    np.testing.assert_allclose(short.score(params), long.score(params), rtol=1e-6, atol=1e-9)
