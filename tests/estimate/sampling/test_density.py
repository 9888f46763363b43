"""The compiled posterior density, against scipy and finite differences."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import mrstats as mr
from mrstats._ext import Callback, Density
from mrstats.estimate.sampling.chains import whitened
from mrstats.results.posterior import joint_prior

LINKS = ["logit", "probit", "cloglog", "loglog", "log", "sin", "identity"]
FAMILIES = [
    stats.norm(0.3, 2),
    stats.truncnorm(-1, 2, loc=0.5, scale=0.7),
    stats.truncnorm(-np.inf, 2, loc=0.5, scale=0.7),
    stats.halfnorm(scale=2),
    stats.t(4, 1, 0.5),
    stats.cauchy(0, 2.5),
    stats.halfcauchy(scale=2),
    stats.logistic(0.2, 1.3),
    stats.laplace(0.1, 0.8),
    stats.uniform(-3, 7),
    stats.beta(2, 3.5, loc=-1, scale=3),
    stats.gamma(a=3, scale=0.5),
    stats.expon(scale=2),
    stats.invgamma(3, scale=2),
    stats.lognorm(0.6, scale=1.5),
    stats.loguniform(0.1, 5),
]


def prior_alone(model, priors=None):
    size = model.problem.coefficients.size
    return joint_prior(model.problem, priors).density(Callback(lambda theta: (0.0, np.zeros(size)), size))


def assert_gradient(density, point):
    steps = 1e-6 * np.eye(len(point))
    numeric = [(density(point + step)[0] - density(point - step)[0]) / 2e-6 for step in steps]
    np.testing.assert_allclose(density(point)[1], numeric, rtol=1e-5, atol=1e-5)


def one_coefficient(**options):
    return mr.CJS.from_formula("phi ~ 1", mr.datasets.dipper(), fixed={"p": 0.9}, **options)


def assert_distribution(density, value_of, cdf, grid):
    """The density, integrated along the free number, has the distribution function `cdf` of the value."""
    mass = integrate.cumulative_simpson(np.exp([density([y])[0] for y in grid]), x=grid, initial=0)
    exact = cdf(value_of(density.expand(grid[:, None])[0][:, 0]))
    np.testing.assert_allclose(mass / mass[-1], (exact - exact[0]) / (exact[-1] - exact[0]), atol=2e-4)


@pytest.mark.parametrize("dist", FAMILIES, ids=lambda dist: dist.dist.name)
def test_a_coefficient_has_the_distribution_it_is_given(dist):
    density = prior_alone(one_coefficient(), {"phi:Intercept": dist})
    assert_distribution(density, lambda theta: theta, dist.cdf, np.linspace(-5, 5, 601))
    assert_gradient(density, np.array([0.37]))


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("dist", [stats.beta(2, 3), stats.uniform(0.8, 0.2), stats.norm(0.6, 0.3)])
def test_a_probability_has_its_distribution_under_every_link(link, dist):
    model = one_coefficient(links={"phi": link})
    density = prior_alone(model, {"phi": dist})
    assert_distribution(density, model.problem.designs["phi"].link.inverse, dist.cdf, np.linspace(-3, 2, 401))
    assert_gradient(density, np.array([-0.4]))


def test_hierarchical_priors_equal_a_plain_version():
    model = mr.CJS.from_formula("phi ~ re(time); p ~ time", mr.datasets.dipper())
    mean, half_t = stats.beta(3, 2), mr.priors.HalfT(0.4, 5)
    priors = {"phi:Intercept": mr.priors.OnProbability(mean), "phi:re(time):sd": half_t, "p": mr.priors.BetaGamma(3, 2)}
    prior, density = joint_prior(model.problem, priors), prior_alone(model, priors)

    def plain(y):
        (theta,), (values,), _ = density.expand(y[None])
        sd, a, b = values[list(prior.hyperparameters.values())]
        params = model.problem.coefficients.transform @ theta
        mu, p = 1 / (1 + np.exp(-params[0])), model.predict(params, which="p").to_numpy()
        logs = [stats.t(5, scale=0.4).logpdf(sd), *stats.norm(0, sd).logpdf(params[1:7]), mean.logpdf(mu)]
        logs += [*stats.gamma(3, scale=0.5).logpdf([a, b]), *stats.beta(a, b).logpdf(p)]
        return sum(logs) + np.log([sd, a, b, mu * (1 - mu), *(p * (1 - p))]).sum()

    points = np.random.default_rng(1).normal(size=(4, density.size))
    assert np.ptp([density(y)[0] - plain(y) for y in points]) < 1e-9
    assert_gradient(density, points[0])


def test_whitening_is_a_change_of_variables():
    data = mr.datasets.pups(150)
    model = mr.CJS.from_formula("phi ~ te(weight, Time, k=4) + sex; p ~ re(time) + weight", data)
    prior = joint_prior(model.problem, {"p:weight": stats.norm(0, 0.1)})
    plain = prior.density(model.problem.likelihood.objective)
    white = Density(*plain.arguments[:5], whitened(plain, prior.start()).arguments[5])

    def free_numbers(z):
        values = white.expand(z[None])[1][0]
        links = [coordinate.link for coordinate in prior.coordinates]
        return np.array([k(v) / c.mapping()[2] for k, v, c in zip(links, values, prior.coordinates, strict=True)])

    gaps = []
    for z in np.random.default_rng(2).normal(size=(3, white.size)):
        jacobian = [(free_numbers(z + h) - free_numbers(z - h)) / 2e-5 for h in 1e-5 * np.eye(len(z))]
        gaps.append(white(z)[0] - plain(free_numbers(z))[0] - np.linalg.slogdet(jacobian)[1])
    assert np.ptp(gaps) < 1e-5
    assert_gradient(white, z)


@pytest.mark.parametrize("dist", [stats.beta(2, 0.8), stats.uniform(0.8, 0.2)])
@pytest.mark.parametrize("span", [0.5, 6.0])
def test_a_probability_on_its_own_scale_keeps_its_distribution(dist, span):
    likelihood, elements, *rest = prior_alone(one_coefficient(), {"phi": dist}).arguments
    elements["span"] = span
    density = Density(likelihood, elements, *rest)
    assert_distribution(density, special.expit, dist.cdf, np.linspace(-3, span + 3, 601))
    for y in (-4.0, 0.3, span + 1):
        assert_gradient(density, np.array([y]))


def test_default_priors_ignore_units_origin_and_reference_level():
    frame = mr.datasets.pups(200).to_frame()
    other = frame.assign(weight=1000 * frame.weight + 5e4, sex=frame.sex.map({"F": "z", "M": "a"}))
    formula, found = "phi ~ sex * weight + I(weight ** 2); p ~ {} + bs(weight, k=5)", []
    for data, time in ((frame, "time"), (other, "C(time, Treatment(5))")):
        model = mr.CJS.from_formula(formula.format(time), data)
        prior = joint_prior(model.problem, None)
        density = prior_alone(model)
        # The coordinates are independent, so these are the variances of some linear predictors and their covariances.
        sds = [1.0 if c.prior.family != "norm" else c.prior.scale / c.mapping()[2] for c in prior.coordinates]
        thetas = density.expand(np.diag(sds))[0][density.n_scales + density.n_penalised :]
        new = data.iloc[:6].assign(time=[2, 3, 4, 5, 6, 7])
        etas = np.hstack([model.problem.quantity(name, new).etas(thetas) for name in ("phi", "p")])
        found.append((etas.T @ etas, prior.coordinates[0].prior.scale))
    np.testing.assert_allclose(found[0][0], found[1][0], rtol=1e-6, atol=1e-8)
    assert found[0][1] == pytest.approx(found[1][1], rel=1e-6)


def test_the_default_effect_has_the_stated_size():
    model = mr.CJS.from_formula("phi ~ Time; p ~ 1", mr.datasets.dipper())
    table = model.design_table("phi")
    sd = np.sqrt(np.cov(table.Time, fweights=table.n, ddof=0))
    slope = joint_prior(model.problem, None).coordinates[1]
    per_unit = abs(slope.row[1] / model.problem.coefficients.transform[1, 1])
    assert slope.prior.scale / per_unit == pytest.approx(2 / sd, rel=1e-9)


@pytest.mark.parametrize(
    ("formula", "priors", "message"),
    [
        ("phi ~ 1", {"phy": stats.beta(1, 1)}, "Did you mean 'phi'"),
        ("phi ~ Time", {"phi": stats.beta(1, 1)}, "one coefficient for each distinct cell"),
        ("phi ~ 1", {"phi": stats.beta(1, 1), "phi:Intercept": stats.norm()}, "one or the other"),
        ("phi ~ 1", {"phi": stats.beta(1, 1), "Phi": stats.beta(2, 2)}, "twice"),
        ("phi ~ 1", {"phi": stats.beta}, "with its numbers"),
        ("phi ~ 1", {"phi": 0.5}, "cannot be float"),
        ("phi ~ 1", {"phi": stats.poisson(2)}, "cannot be poisson"),
        ("phi ~ 1", {"phi": stats.beta(-1, 1)}, "not a proper distribution"),
        ("phi ~ 1", {"phi": stats.beta([1, 2], 1)}, "single numbers"),
        ("phi ~ 1", {"phi": stats.uniform(2, 1)}, "allows no value"),
        ("phi ~ Time", {"phi:Time": mr.priors.OnProbability(stats.beta(1, 1))}, "for an intercept"),
        ("phi ~ re(time)", {"phi:re(time)[1981]": stats.norm()}, "is penalised"),
        ("phi ~ 1", {"phi": mr.priors.BetaGamma(3, 2, by="time")}, "several groups one value"),
        ("phi ~ time", {"phi": mr.priors.BetaGamma(3, 2, by="tim")}, "Did you mean 'time'"),
        ("phi ~ 1", stats.beta(1, 1), "must be a dict"),
    ],
)
def test_unusable_priors_are_refused(formula, priors, message):
    with pytest.raises(mr.FormulaError, match=message):
        mr.CJS.from_formula(formula, mr.datasets.dipper()).sample(priors=priors)


def test_prior_classes_check_their_numbers():
    with pytest.raises(ValueError, match="scale of HalfT"):
        mr.priors.HalfT(0, 3)
    with pytest.raises(ValueError, match="rate of BetaGamma"):
        mr.priors.BetaGamma(3, -1)
