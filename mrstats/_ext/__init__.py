"""Compiled code: arrays in, arrays out.

Modules marked `# vectorised` are built twice. The AVX2/FMA build is used where the processor has those
instructions, unless the environment has `MRSTATS_SIMD=0`. A build with `MRSTATS_BASELINE=0` has that one alone.
"""

from __future__ import annotations

from importlib.util import find_spec
from typing import TYPE_CHECKING

from mrstats._ext.locate import installed_build, uses_avx2

if find_spec("mrstats._ext.base") is None:
    __path__.append(installed_build())

from mrstats._ext.ascent import ascend, gradients_around
from mrstats._ext.base import LINK_CODES, Callback, Collector, Kernel, Objective, Predictor, has_avx2
from mrstats._ext.boosting import Learner, LinearLearner, boost
from mrstats._ext.decoding import Decoder
from mrstats._ext.density import ELEMENT, FAMILY_CODES, Density
from mrstats._ext.fused import FusedSearch, strongest_part
from mrstats._ext.imputing import PathSampler
from mrstats._ext.moments import cell_moments
from mrstats._ext.open import EntryKernel, FidelityKernel
from mrstats._ext.target import Target
from mrstats._ext.text import split_records, unix_line_ends
from mrstats._ext.trees import TreeLearner

SIMD = uses_avx2(has_avx2())

if TYPE_CHECKING or not SIMD:
    from mrstats._ext.closed import ClosedCountKernel, ClosedKernel
    from mrstats._ext.collectors import ChainCollector, ScoreCollector
    from mrstats._ext.engine import Engine
    from mrstats._ext.fate import FateKernel
    from mrstats._ext.filtering import FilterKernel
    from mrstats._ext.hmm import HMMKernel
    from mrstats._ext.latent import LatentKernel, link_values
    from mrstats._ext.lockstep import LOCKSTEP_LANES, LOCKSTEP_ROWS, Lockstep
    from mrstats._ext.periods import PeriodCollector, PeriodKernel
    from mrstats._ext.robust import GroupedKernel, RecruitKernel
    from mrstats._ext.shares import ShareKernel
    from mrstats._ext.survival import ArrayKernel, HistoryKernel
    from mrstats._ext.tape import TapeKernel, merged_steps
else:
    from mrstats._ext.closed_avx2 import ClosedCountKernel, ClosedKernel
    from mrstats._ext.collectors_avx2 import ChainCollector, ScoreCollector
    from mrstats._ext.engine_avx2 import Engine
    from mrstats._ext.fate_avx2 import FateKernel
    from mrstats._ext.filtering_avx2 import FilterKernel
    from mrstats._ext.hmm_avx2 import HMMKernel
    from mrstats._ext.latent_avx2 import LatentKernel, link_values
    from mrstats._ext.lockstep_avx2 import LOCKSTEP_LANES, LOCKSTEP_ROWS, Lockstep
    from mrstats._ext.periods_avx2 import PeriodCollector, PeriodKernel
    from mrstats._ext.robust_avx2 import GroupedKernel, RecruitKernel
    from mrstats._ext.shares_avx2 import ShareKernel
    from mrstats._ext.survival_avx2 import ArrayKernel, HistoryKernel
    from mrstats._ext.tape_avx2 import TapeKernel, merged_steps

__all__ = [
    "ELEMENT",
    "FAMILY_CODES",
    "LINK_CODES",
    "LOCKSTEP_LANES",
    "LOCKSTEP_ROWS",
    "SIMD",
    "ArrayKernel",
    "Callback",
    "ChainCollector",
    "ClosedCountKernel",
    "ClosedKernel",
    "Collector",
    "Decoder",
    "Density",
    "Engine",
    "EntryKernel",
    "FateKernel",
    "FidelityKernel",
    "FilterKernel",
    "FusedSearch",
    "GroupedKernel",
    "HMMKernel",
    "HistoryKernel",
    "Kernel",
    "LatentKernel",
    "Learner",
    "LinearLearner",
    "Lockstep",
    "Objective",
    "PathSampler",
    "PeriodCollector",
    "PeriodKernel",
    "Predictor",
    "RecruitKernel",
    "ScoreCollector",
    "ShareKernel",
    "TapeKernel",
    "Target",
    "TreeLearner",
    "ascend",
    "boost",
    "cell_moments",
    "gradients_around",
    "link_values",
    "merged_steps",
    "split_records",
    "strongest_part",
    "unix_line_ends",
]
