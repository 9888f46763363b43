"""The papers to cite for the methods that a result used."""

from __future__ import annotations

from collections.abc import Mapping

from mrstats.common.version import __version__
from mrstats.models.wrappers.latent.options import RandomWalk, Trinomial
from mrstats.results.base import Presentable
from mrstats.results.boosted import Boosted
from mrstats.selection.selection import Selection

MICHELOT = (
    "Michelot, Langrock, Kneib and King (2016). Maximum penalized likelihood estimation in semiparametric "
    "mark-recapture-recovery models. Biometrical Journal 58, 222-239."
)
BY_MODEL = {
    "CJS": (
        "Lebreton, Burnham, Clobert and Anderson (1992). Modeling survival and testing biological hypotheses using "
        "marked animals: a unified approach with case studies. Ecological Monographs 62, 67-118."
    ),
    "MRR": (
        "Catchpole, Freeman, Morgan and Harris (1998). Integrated recovery/recapture data analysis. Biometrics 54, "
        "33-46."
    ),
    "DeadRecovery": "Brownie, Anderson, Burnham and Robson (1985). Statistical inference from band recovery data.",
    "MultiState": (
        "Schwarz, Schweigert and Arnason (1993). Estimating migration rates using tag-recovery data. Biometrics 49, "
        "177-193."
    ),
    "Closed": (
        "Farcomeni (2016). A general class of recapture models based on the conditional capture probabilities. "
        "Biometrics 72, 116-124."
    ),
    "RobustDesign": (
        "Rankin, Nicholson, Allen, Krützen, Bejder and Pollock (2016). A full-capture hierarchical Bayesian model of "
        "Pollock's closed robust design and application to dolphins. Frontiers in Marine Science 3, 25."
    ),
    "POPAN": (
        "Schwarz and Arnason (1996). A general methodology for the analysis of capture-recapture experiments in open "
        "populations. Biometrics 52, 860-873."
    ),
    "Pradel": (
        "Pradel (1996). Utilization of capture-mark-recapture for the study of recruitment and population growth "
        "rate. Biometrics 52, 703-709."
    ),
}
BY_PROCESS = {
    RandomWalk: (
        "Bonner and Schwarz (2006). An extension of the Cormack-Jolly-Seber model for continuous covariates with "
        "application to Microtus pennsylvanicus. Biometrics 62, 142-149."
    ),
    Trinomial: (
        "Catchpole, Morgan and Tavecchia (2008). A new method for analysing discrete life-history data with missing "
        "values. Journal of the Royal Statistical Society, Series B 70, 445-460."
    ),
}
SEARCH = (
    "Bromaghin, McDonald and Amstrup (2013). Plausible combinations: an improved method to evaluate the covariate "
    "structure of Cormack-Jolly-Seber mark-recapture models. Open Journal of Ecology 3, 11-22."
)
BOOSTING = (
    "Rankin (2016). EM and component-wise boosting for hidden Markov models: a machine-learning approach to "
    "capture-recapture. bioRxiv, doi:10.1101/052266."
)


def references(result: Presentable) -> list[str]:
    """Return the citations for a fit, bootstrap, posterior, boosted fit or selection."""
    problem = result.model.problem
    found = [f"The mrstats developers. mrstats, version {__version__}.", BY_MODEL.get(problem.name)]
    if any(not curve.random for curve in problem.coefficients.curves):
        found.append(MICHELOT)
    latent = problem.options.get("latent")
    if isinstance(latent, Mapping):
        found += [BY_PROCESS.get(type(process), MICHELOT) for process in latent.values()]
    if isinstance(result, Selection) and getattr(result, "strategy", None) == "plausible":
        found.append(SEARCH)
    if isinstance(result, Boosted):
        found.append(BOOSTING)
    return list(dict.fromkeys(filter(None, found)))
