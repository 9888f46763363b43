"""Likelihoods that are integrated over an individual effect."""

import numpy as np

import mrstats as mr


def test_no_history_is_possible_where_the_chance_of_being_seen_is_undefined():
    data = ["1101", "1010", "0110", "0011", "1000", "0101"]
    model = mr.Pradel.from_formula("growth ~ 1", data, heterogeneity={"p": "normal"})
    params = np.where(np.array(model.exog_names) == "growth:Intercept", -3.0, 0.0)  # far below survival
    assert model.loglike(params) == -np.inf
    assert np.isneginf(model.loglikeobs(params)).all()
