"""The stated limits on the size of a problem, all well above real studies."""

from __future__ import annotations

from mrstats.common.errors import DataError

MAX_OCCASIONS = 2000
MAX_ANIMALS = 10**15  # sums of frequencies stay exact in float64
MAX_HISTORY_CELLS = 2 * 10**9  # rows x occasions
MAX_ARRAY_CELLS = 10**8  # rows x columns of an m- or d-array
MAX_SIMULATED_CELLS = 5 * 10**8  # animals x occasions of one simulated data set
MAX_REPLICATES = 10**6  # of a bootstrap or a simulation study; also chains and starts
MAX_GROUPS = 10_000  # frequency columns of a MARK file
MAX_MARK_BYTES = 2 * 10**9  # the text of a MARK file
MAX_UNPACKED_BYTES = 2**30  # a spreadsheet, an R file, a compressed file or a saved result, once unpacked
MAX_MANIFEST_BYTES = 2**26  # the JSON of a saved result
MAX_SHEET_CELLS = 5 * 10**7  # the rectangle that the cells of one sheet span
MAX_STATES = 50  # live states of a multistate model
MAX_TRANSITIONS = 10**6  # states x states x occasions
MAX_STATE_CELLS = 2 * 10**8  # rows of a table of state probabilities
MAX_COEFFICIENTS = 2000  # of one parameter
MAX_TERMS = 5000  # that one formula expands to
MAX_SUBMODELS = 20_000  # of one parameter, in a search
MAX_MODELS = 2_000_000  # that one search fits
MAX_BINS = 1000  # of a latent covariate
MAX_LATENT_ENTRIES = 10**8  # in the tables over those bins, or in the transition matrices
MAX_DESIGN_ENTRIES = 10**9  # in any one table of a design: 8 GB
MAX_POSTERIOR_ENTRIES = 5 * 10**8  # draws x coefficients, or draws x animals: 4 GB
MAX_CONSTRAINED_OCCASIONS = 10  # for constraints=, whose matrix has 2**occasions - 1 rows
MAX_PARTIAL_HISTORIES = 100_000  # levels of the variable `history`
MAX_FUSED_HISTORIES = 600  # partial histories in the fused lasso, which penalises every pair
MAX_EM_CELLS = 5 * 10**7  # animals x occasions x (nodes + coefficients), which EM holds several times over
MAX_CLASSES = 20  # latent classes
MAX_NODES = 10_001  # of the quadrature over one individual effect
MAX_BOOST_ITERATIONS = 50_000  # in bootstrap validation
MAX_BOOST_RECORDS = 2 * 10**8  # iterations x (coefficients + draws) of one run of boosting
MAX_TREE_DEPTH = 8


def check_limit(found: float, limit: int, what: str, advice: str = "") -> None:
    """Refuse a size past its limit; call this before allocating. `what` is a plural noun, such as "occasions"."""
    if found > limit:
        raise DataError(f"Too many {what}: {int(found):,}, and the limit is {limit:,}. {advice}".rstrip())
