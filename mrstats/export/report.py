"""A result as one self-contained HTML page."""

from __future__ import annotations

import base64
import html
import io
import os
import platform
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from mrstats.common.errors import DataError
from mrstats.common.version import __version__
from mrstats.data import CaptureHistories
from mrstats.data.writers.whole import Target, write_whole
from mrstats.export.references import references
from mrstats.models.survival.model import CJS
from mrstats.problem.abilities import HasAbundance
from mrstats.problem.problem import Problem
from mrstats.results.base import Presentable, Reporting
from mrstats.results.boosted import Boosted, is_validated
from mrstats.results.bootstrap import Bootstrap
from mrstats.results.checks import PredictiveCheck
from mrstats.results.display.layout import axis_choices
from mrstats.results.display.summary import number
from mrstats.results.fitted import Results
from mrstats.results.lasso import LassoResults, penalised_fit
from mrstats.results.posterior import Posterior
from mrstats.results.profile import Profile
from mrstats.selection.check import FitCheck, check_fit, default_groups
from mrstats.selection.gof import GoodnessOfFit, gof
from mrstats.selection.selection import Selection

Result: TypeAlias = Reporting | Selection
Check: TypeAlias = FitCheck | GoodnessOfFit | PredictiveCheck

MOST_ROWS = 200
# Names that promise something other than HTML.
OTHER_FORMATS = (
    *(".pdf", ".ps", ".doc", ".docx", ".odt", ".rtf", ".ppt", ".pptx", ".tex", ".md", ".rmd", ".qmd", ".ipynb"),
    *(".txt", ".csv", ".tsv", ".xls", ".xlsx", ".ods", ".json", ".png", ".jpg", ".jpeg", ".svg", ".zip", ".mrs"),
)
STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white; max-width: 60rem; margin: 2rem auto;
       padding: 0 1rem; }
h2 { border-bottom: 1px solid #ccc; margin-top: 2.5rem; }
section { overflow-x: auto; }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums; }
th, td { padding: 0.15rem 0.7rem; text-align: right; border-bottom: 1px solid #e5e5e5; }
th { border-bottom-color: #888; }
img { width: 40rem; max-width: 100%; }
pre { overflow-x: auto; font-size: 13px; }
nav a { margin-right: 1rem; color: #0072B2; }
.remark { color: #555; }
.warnings { border-left: 4px solid #D55E00; background: #fdf3ec; padding: 0.5rem 1rem 0.5rem 2rem; }
"""


def write_report(result: Presentable, path: Target, title: str | None) -> None:
    """Do what the `report` method of a result describes."""
    assert isinstance(result, Result)
    _refuse_other_formats(path)
    problem = result.model.problem
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        sections = {
            "Data": list(_data(problem)),
            "Model": list(_model(result)),
            "Estimates": list(_estimates(result)),
        }
        sections["Fit"], failures = _fit(result)
    raised = [str(warning.message) for warning in caught if issubclass(warning.category, UserWarning)]
    notes = list(dict.fromkeys([*failures, *result.summary().notes, *problem.legacy.notes, *raised]))
    sections = {"Warnings and notes": [_list(notes, "warnings") if notes else _remark("None.")]} | sections
    libraries = (f"{name} {version(name)}" for name in ("numpy", "scipy", "pandas", "statsmodels", problem.spec.engine))
    software = f"mrstats {__version__}, Python {platform.python_version()}, {', '.join(libraries)}."
    sections |= {"Versions": [_remark(software)], "References": [_list(references(result))]}
    title = html.escape(title or result.summary().title)
    page = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title><style>{STYLE}</style></head><body><h1>{title}</h1><nav>",
        *(f'<a href="#{name.split()[0]}">{name}</a>' for name in sections),
        "</nav>",
        *(
            f'<section id="{name.split()[0]}"><h2>{name}</h2>{"".join(parts)}</section>'
            for name, parts in sections.items()
        ),
        "</body></html>\n",
    ]
    write_whole("\n".join(page), path)


def _refuse_other_formats(path: Target) -> None:
    if not isinstance(path, str | os.PathLike):
        return
    name = Path(path)
    if name.suffix.lower() in OTHER_FORMATS:
        raise ValueError(
            f"A report is an HTML page, and {name.name!r} is the name of another kind of file. Write "
            f"{name.with_suffix('.html').name!r}; a browser can print it as a PDF, and Word can open it."
        )


def _remark(text: str) -> str:
    return f'<p class="remark">{html.escape(text)}</p>'


def _list(items: list[str], kind: str = "plain") -> str:
    return f'<ul class="{kind}">' + "".join(f"<li>{html.escape(item)}</li>" for item in items) + "</ul>"


def _table(frame: pd.DataFrame) -> str:
    shown = frame.head(MOST_ROWS).to_html(index=False, border=0, na_rep="", float_format=number)
    return shown + (_remark(f"The first {MOST_ROWS} of {len(frame):,} rows.") if len(frame) > MOST_ROWS else "")


def _image(draw: Callable[..., object], description: str) -> str:
    """Draw on a figure of our own, so that none of the user's is touched and no window opens."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    draw(ax=figure.subplots())
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=150, metadata={"Software": None})
    encoded = base64.b64encode(content.getvalue()).decode()
    return f'<p><img alt="{html.escape(description)}" src="data:image/png;base64,{encoded}"></p>'


def _data(problem: Problem) -> Iterator[str]:
    parts = problem.dataset if isinstance(problem.dataset, tuple) else [problem.dataset]
    for data in parts:
        yield f"<pre>{html.escape(data.summary())}</pre>"
        yield _image(data.plot, "The capture histories" if isinstance(data, CaptureHistories) else "The array")


def _model(result: Result) -> Iterator[str]:
    summary = result.summary()
    summary.notes = []  # they head the page
    yield summary.as_html()
    if isinstance(result, Selection):
        yield _image(result.plot_weights, "The weights of the best models")
    if isinstance(result, Boosted) and is_validated(result):
        yield _image(result.plot_risk, "The held-out risk by iteration")


def _estimates(result: Result) -> Iterator[str]:
    problem = result.model.problem
    for name in problem.designs:
        yield f"<h3>{html.escape(problem.parameters[name].meaning)} ({html.escape(name)})</h3>"
        yield _table(result.estimates(name))
        for x in axis_choices(problem, name)[:3]:
            yield _image(partial(result.plot, name, x=x), f"{name} against {x}")
    if problem.family.ability(HasAbundance):
        yield "<h3>Abundance</h3>"
        try:
            table = result.abundance()
        except DataError as error:
            yield _remark(str(error))
            return
        yield _table(table)
        if len(table) > 1:
            yield _image(result.plot_abundance, "Abundance over time")


def _own_check(result: Result) -> Callable[[], Check] | None:
    """Return what checks the model of a result against its data."""
    if isinstance(result, Boosted):
        return None
    if isinstance(result, Posterior):
        return partial(result.ppc, 500, seed=0, progress=False)
    if isinstance(result, Selection):
        result = result.best
    elif isinstance(result, Bootstrap | Profile):
        result = result.results
    if isinstance(result, LassoResults):
        result = penalised_fit(result)
    assert isinstance(result, Results)
    return partial(check_fit, result)


def _fit(result: Result) -> tuple[list[str], list[str]]:
    """Return the section on fit, and the failures that it shows."""
    problem = result.model.problem
    make = _own_check(result)
    if make is None:
        own = None
        parts = [_remark("A boosted fit is judged by its held-out risk.")]
    else:
        own, parts = _checked(make)
    failures = [own.failure] if own is not None and own.failure else []
    if issubclass(problem.model_class, CJS) and not problem.from_arrays:
        general, more = _checked(partial(gof, problem.dataset, by=default_groups(problem)))
        parts += [_remark("The tests below ask whether phi ~ time; p ~ time would do."), *more]
        if general is not None and general.failure:
            passed = " The fitted model passes its own check." if own is not None and not own.failure else ""
            failures.append(general.failure + passed)
    return parts, failures


def _checked(make: Callable[[], Check]) -> tuple[Check | None, list[str]]:
    """Return a check with its part of the page, or None with the reason why it cannot be made."""
    try:
        check = make()
        parts = [check.summary().as_html()]
        if not isinstance(check, GoodnessOfFit):
            parts.append(_image(check.plot, "Residuals"))
    except ValueError as error:
        return None, [_remark(f"Not checked: {error}")]
    return check, parts
