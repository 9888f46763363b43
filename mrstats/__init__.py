"""Mark-recapture analysis with formulas and compiled likelihoods."""

from mrstats import datasets, mixing, priors
from mrstats.common.errors import DataError, FormulaError, IdentifiabilityWarning
from mrstats.common.version import __version__
from mrstats.data import CaptureHistories, DArray, MArray, read
from mrstats.export import load
from mrstats.models.closed.counts import count_estimators
from mrstats.models.closed.model import Closed
from mrstats.models.entry.popan import POPAN
from mrstats.models.entry.pradel import Pradel
from mrstats.models.known_fate import KnownFate
from mrstats.models.multistate.model import MultiState
from mrstats.models.robust.model import RobustDesign
from mrstats.models.survival.model import CJS, MRR, DeadRecovery
from mrstats.models.wrappers.latent.options import AR1, RandomWalk, Trinomial
from mrstats.planning.study import Study
from mrstats.selection.candidates import product, subsets
from mrstats.selection.check import check_fit
from mrstats.selection.compare import compare
from mrstats.selection.gof import gof
from mrstats.selection.nested import anodev, lr_test
from mrstats.selection.search import search

__all__ = [
    "AR1",
    "CJS",
    "MRR",
    "POPAN",
    "CaptureHistories",
    "Closed",
    "DArray",
    "DataError",
    "DeadRecovery",
    "FormulaError",
    "IdentifiabilityWarning",
    "KnownFate",
    "MArray",
    "MultiState",
    "Pradel",
    "RandomWalk",
    "RobustDesign",
    "Study",
    "Trinomial",
    "__version__",
    "anodev",
    "check_fit",
    "compare",
    "count_estimators",
    "datasets",
    "gof",
    "load",
    "lr_test",
    "mixing",
    "priors",
    "product",
    "read",
    "search",
    "subsets",
]
