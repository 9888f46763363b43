"""Survival with seniority, recruitment or population growth (Pradel 1996)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Self

import numpy as np

from mrstats.common.errors import FormulaError
from mrstats.common.typing import Array
from mrstats.data.simulate import animal_rows
from mrstats.design.computed import Computed
from mrstats.design.links import LOGIT, POSITIVE, REAL
from mrstats.design.quantity import Quantity
from mrstats.estimate.likelihood import Likelihood
from mrstats.estimate.sampling.distributions import lognormal
from mrstats.models.entry.shared import EntryLikelihood, EntryModel
from mrstats.models.structure import BEING_SEEN, prediction_table
from mrstats.models.survival.model import PHI, P
from mrstats.priors import HalfT
from mrstats.problem.fieldwork.groups import groups_in_use
from mrstats.problem.fieldwork.losses import Captures, share_removed
from mrstats.problem.identity import Subject
from mrstats.problem.specification import Parameter, name_table
from mrstats.results.display.notes import cell_names, listing

FORMS = {
    "seniority": Parameter("Seniority", ("Gamma", "gamma"), LOGIT),
    "recruitment": Parameter("Recruits for each animal", ("f",), POSITIVE),
    "growth": Parameter("Population growth", ("Lambda", "lambda"), POSITIVE),
}
SUGGESTIVE = 0.05  # the level at which the losses of groups that a formula names are taken to differ
POOLED_LOSSES = (
    "It pools the rate of loss on capture over groups that differ in it, which can bias the growth of each. Build "
    "the model again, with groups=, to give each group its own rate."
)


def convert(source: str, target: str, phi: Array, value: Array) -> Array:
    """Return one of the three forms from survival and another, all per unit of time."""
    with np.errstate(all="ignore"):
        growth = {"seniority": phi / value, "recruitment": phi + value, "growth": value}[source]
        return {"seniority": phi / growth, "recruitment": growth - phi, "growth": growth}[target]


class Pradel(EntryModel):
    """Survival ``phi`` and capture ``p``, with one of ``seniority``, ``recruitment`` and ``growth``.

    The formula says which; by default it is ``growth``. All are per unit of time, carry the occasion that starts their
    interval, and are tied by ``growth = phi + recruitment = phi / seniority``. `estimates` gives any of the three.

    Parameters
    ----------
    formula : str or list of str
    data : CaptureHistories or DataFrame
    groups : str or list of str, optional
        Covariates that say which animals share their dots and their rates of loss on capture, if no formula uses them.
    intervals, occasions, links, fixed, engine, eval_env
        As for `CJS`. There are no age variables, since age is not known before first capture.

    Examples
    --------
    >>> import mrstats as mr
    >>> results = mr.Pradel.from_formula("phi ~ 1; p ~ 1; growth ~ 1", mr.datasets.frogs()).fit()
    >>> list(results.params.index)
    ['phi:Intercept', 'p:Intercept', 'growth:Intercept']
    """

    _real_removals: Array | None = None  # by row, where the histories are made up and their losses are not real

    def _own_parameters(self, formula: str | Sequence[str]) -> Mapping[str, Parameter]:
        named = sorted(self._named(formula, {"phi": PHI, "p": P, **FORMS}) & FORMS.keys())
        if len(named) > 1:
            raise FormulaError(
                f"Pradel takes one of seniority, recruitment and growth, not {' and '.join(named)}. Each follows from "
                "phi and another, and estimates() gives all three."
            )
        self._form = named[0] if named else "growth"
        return {"phi": PHI, "p": P, self._form: FORMS[self._form]}

    def _start_value(self, name: str) -> float:
        if name != self._form:
            return super()._start_value(name)
        return float(convert("growth", name, np.array(super()._start_value("phi")), np.array(1.0)))

    def _default_prior(self, name: str) -> Any:
        per_interval = 1 / float(np.median(self._occasions.intervals))
        own = {"recruitment": HalfT(per_interval, 3), "growth": lognormal(1.0, per_interval)}
        return own.get(name) or super()._default_prior(name)

    def _loss_groups(self) -> list[str]:
        """Return the covariates laid out between whose levels the share lost on capture clearly differs."""
        if not self._histories.lost.any():
            return []
        if "loss groups" not in self._shared:
            clear = Captures.with_losses(self._histories, self._records).overlooked([])
            self._shared["loss groups"] = [name for name in clear if name in (*self._spec.covariates, *self._groups)]
        return list(self._shared["loss groups"])

    def _groups_in_use(self) -> list[str]:
        # A search lays out all its candidates' covariates, so that each candidate has the same rates.
        return sorted({*super()._groups_in_use(), *self._loss_groups()})

    def _removal_groups(self) -> list[str]:
        """Return the covariates whose levels have their own rates of loss in the likelihood.

        Rates that differ by chance alone would add noise to a test of the covariate, and could put a model below one
        nested in it. So a formula's groups share their rates, unless the losses differ or they share no parameter.
        """
        if not self._histories.lost.any():
            return []
        by_formula = [set(groups_in_use(self._histories, [design])) for design in self._designs.values()]
        settled = {*self._groups, *self._loss_groups(), *set.intersection(*by_formula)}
        return [name for name in self._groups_in_use() if name in settled or self._losses_differ(name)]

    def _losses_differ(self, name: str) -> bool:
        key = f"losses differ by {name}"
        if key not in self._shared:
            self._shared[key] = Captures.with_losses(self._histories, self._records).pvalue([], name) < SUGGESTIVE
        return bool(self._shared[key])

    def _subject(self) -> Subject:
        groups = [] if self._legacy.active else self._loss_groups()
        detail = f" with rates of loss by groups={groups}" if groups else ""
        if self._skipped is None:
            return Subject("a Pradel model", tuple(groups), detail)
        # A dot before first capture counts only if the animal's group shares it, and so depends on the groups.
        dots = self._dots()
        detail += f" in which groups skipped {int(self._histories.freq @ dots.sum(axis=1)):,} animal-occasions"
        return Subject("a Pradel model", tuple(groups), detail, given=dots)

    def _comparable_options(self) -> dict[str, Any]:
        groups = self._subject().groups
        return {"groups": sorted({*self._groups, *groups})} if groups else {}

    def _removed(self) -> Array:
        """Return the share of the animals caught that were not released, by (unit, occasion), or by occasion for all.

        New and marked animals count alike, since it is the size of the whole population that the losses change.
        """
        if self._real_removals is not None:
            return np.asarray(self._real_removals[self._units.source])
        if not self._histories.lost.any():
            return np.zeros(self._occasions.n)
        captures, rows = Captures.with_losses(self._histories, self._records), self._units.source
        pooled = share_removed(captures, [])[0]
        groups = self._groups_in_use() if self._legacy.active else self._removal_groups()
        own = share_removed(captures, groups)[rows]
        if (own == pooled)[:, :-1].all() or self._legacy.keeps(POOLED_LOSSES):
            return pooled
        return own

    def _standing_in(self, rows: Array) -> Self:
        other = super()._standing_in(rows)
        by_unit = np.broadcast_to(self._removed(), (len(self._units), self._occasions.n))
        other._real_removals = by_unit[self._units.of_row[rows]]
        return other

    def _make_likelihood(self) -> Likelihood:
        shared = self._shared
        key = f"kernels by {self._removal_groups()}"
        if key not in shared:
            shared[key] = self._kernels(self._form, self._removed(), self._occasions.intervals)
            shared["blocks"] = self._units.blocks(3 * self._occasions.n)
        whole, first_only = shared[key]
        return EntryLikelihood(self._coefficients, self._units, whole, first_only, shared["blocks"])

    def _entering(self, theta: Array, values: Mapping[str, Array]) -> Array:
        phi, own, length = values["phi"], values[self._form], self._occasions.intervals[:, None]
        if self._form == "recruitment":
            growth = (phi ** (1 / length) + own) ** length
        else:
            growth = convert(self._form, "growth", phi, own)
        kept = 1 - np.atleast_2d(self._removed()).T[:-1] * values["p"][:-1]
        size = np.cumprod(np.vstack([np.ones(phi.shape[1]), (kept * growth)[:-1]]), axis=0)
        return np.vstack([size[0], size * kept * (growth - phi)])

    def _draw_rows(self, theta: Array, seen: Array, rng: np.random.Generator) -> Array:
        freq = self._histories.freq
        return animal_rows(rng.poisson(freq), self._occasions.n)

    def _quantity_name(self, name: str | None) -> str:
        return name_table(FORMS).get(str(name)) or super()._quantity_name(name)

    def _quantity(self, name: str | None, exog: Any = None) -> Quantity:
        form = name_table(FORMS).get(str(name), self._form)
        if form == self._form:
            return super()._quantity(name, exog)
        if exog is None:
            phi, own = (self._designs[part].distinct_cells() for part in ("phi", self._form))
            shared = [column for column in phi if column in own]
            exog = phi.merge(own, on=shared) if shared else phi.merge(own, how="cross")
        parts = [self._quantity(part, exog) for part in ("phi", self._form)]
        # With growth free, nothing keeps recruitment positive or seniority below 1.
        link = FORMS[form].link if self._form != "growth" else POSITIVE if form == "seniority" else REAL
        return Computed(prediction_table(exog), link, parts, partial(convert, self._form, form))

    @property
    def _given(self) -> str | None:
        return BEING_SEEN

    def _abundance(self, by: list[str]) -> Quantity:
        raise TypeError("Pradel estimates the rate at which a population changes, not its size. Fit POPAN for that.")

    def _warnings(self, results: Any) -> list[tuple[str, type[Warning]]]:
        found, groups = super()._warnings(results), self._groups_in_use() if self._histories.lost.any() else []
        overlooked = [name for name in self._loss_rates().groups if name not in groups]
        if not overlooked:
            return found
        message = (
            f"The share of the animals that are lost on capture differs with {listing(overlooked)}, which this model "
            f"does not use. Give groups={[*self._groups, *overlooked]}, so that each group has its own rate; without "
            "it, a comparison with a model that does use it mistakes the losses for an effect."
        )
        return [*found, (message, UserWarning)]

    def _notes(self, results: Any) -> list[str]:
        notes = super()._notes(results)
        if self._form == "growth":
            recruitment = self._quantity("recruitment")
            if not results.converged:
                notes.append(
                    "If some occasion has no new animals, growth runs into a limit there that its link does not know "
                    "of. Give recruitment or seniority the formula instead; estimates('growth') still works."
                )
            elif below := cell_names("recruitment", recruitment.labels[results._point(recruitment) < 0]):
                notes.append(
                    f"Growth is below survival, which makes {listing(below)} negative. A formula for recruitment or "
                    "seniority in place of growth rules that out."
                )
            if not results.converged:
                notes.append(
                    "If few animals are new after the first occasion, the fit stops where growth falls to survival. A "
                    "formula for recruitment or seniority in place of growth can reach that boundary."
                )
        if self._histories.lost.any():
            groups = self._removal_groups() if self._removed().ndim > 1 else []
            rates = f"rates by {listing(groups)}" if groups else "rates"
            notes.append(f"Growth is what it would be without the losses on capture, whose {rates} are taken as known.")
        return notes
