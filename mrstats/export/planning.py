"""The record of the simulations of a planned study."""

from __future__ import annotations

import pandas as pd

from mrstats.export.records import Fields, Kind, Loading, typed
from mrstats.planning.outcome import StudyResults


def _write(study: StudyResults) -> Fields:
    return {
        "title": study._title,
        "lines": study._lines,
        "estimates": study.estimates,
        "power": study.power,
        "failures": study.failures,
        "replicates": study.replicates,
        "alpha": study.alpha,
    }


def _read(fields: Fields, _: Loading) -> StudyResults:
    estimates, power, failures = (typed(fields, name, pd.DataFrame) for name in ("estimates", "power", "failures"))
    about = typed(fields, "title", str), typed(fields, "lines", list)
    tables = estimates, power, failures
    return StudyResults(*about, tables, typed(fields, "replicates", int), typed(fields, "alpha", float))


KINDS = [Kind("study", StudyResults, _write, _read)]
