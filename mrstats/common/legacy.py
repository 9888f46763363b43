"""The rules of saved format 1 that have since been corrected, for the models that were fitted under them."""

from __future__ import annotations

from dataclasses import dataclass, field

OPTION = "_legacy"  # among a model's options, so that whatever is built from them follows the same rules


@dataclass
class Legacy:
    """Whether a model came from a file of format 1, and how that makes it differ from one built today.

    Such a model must give its saved coefficients and log-likelihood, even where the rule behind them was wrong.
    """

    active: bool = False
    faults: list[str] = field(default_factory=list)

    def keeps(self, fault: str) -> bool:
        """Return whether to follow the old rule, and if so record `fault`: what is wrong, and the remedy.

        Call it only where the two rules differ for this model, so that a sound model loads without a warning.
        """
        if self.active and fault not in self.faults:
            self.faults.append(fault)
        return self.active

    @property
    def notes(self) -> list[str]:
        """What to warn of on loading, and to repeat in a summary."""
        return [f"This model was saved by an earlier release, and keeps its meaning. {fault}" for fault in self.faults]
