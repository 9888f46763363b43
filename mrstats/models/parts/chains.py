"""The Arnason-Schwarz model as a trellis. With one live state it is CJS or MRR."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from mrstats._ext import HMMKernel
from mrstats.common.typing import Array
from mrstats.models.parts.trellis import Segment, Trellis, after
from mrstats.problem.fieldwork.records import Records

# What an occasion says about an animal: its record has ended; it was missed, and is known to be alive; it was missed,
# and is never encountered again; it was found dead; it was caught, in an unknown state or in state `code - SEEN`.
ENDED, MISSED, GONE, FOUND, UNKNOWN, SEEN = range(6)
UNSEEN = (ENDED, MISSED, GONE)


def event_codes(captures: Array, records: Records) -> Array:
    """Return the codes (n_occasions, n), given `captures` (n, n_occasions): SEEN + state, UNKNOWN, or else 0."""
    codes = np.ascontiguousarray(captures.T, np.uint8)
    occasion = np.arange(len(codes), dtype=np.int16)[:, None]
    unseen = (occasion <= records.stop).view(np.uint8) + ((occasion > records.last) & (occasion <= records.stop))
    codes = np.where(codes > 0, codes, unseen)
    codes[records.stop[records.found], records.found] = FOUND
    return codes


def multistate_kernel(
    codes: Array, n_states: int, names: Collection[str], n_observable: int | None = None, *, steady: bool = False
) -> HMMKernel:
    """Return the kernel for `n_states` live states, the observable ones first, and then the dead state.

    Its parameters are `names`, in that order: ``phi``, ``p`` and any of ``psi``, ``r``, ``delta`` and ``pi``. The slots
    run by interval and then by state (and by destination, for ``psi``). Those of ``delta`` and ``pi`` run by occasion
    and observable state. With `steady`, ``psi`` has the slots of one interval, which serve for all.
    """
    n = len(codes)
    dead = n_states
    visible = n_states if n_observable is None else n_observable
    sizes = {"psi": (1 if steady else n - 1) * n_states**2, "delta": n * visible, "pi": n * visible}
    trellis = Trellis(n_states + 1, {name: sizes.get(name, (n - 1) * n_states) for name in names})

    def arrive(segment: Segment, source: int, value: tuple[str, int], t: int, state: int, no: tuple[int, ...]) -> None:
        """Add the capture of an animal in `state` at occasion `t`, and the recording of that state."""
        target = segment.node() if "delta" in names else after(state)
        segment.edge(source, target, value, column=t, yes=(SEEN + state, UNKNOWN, ENDED), no=no)
        if "delta" in names:
            slot = "delta", t * visible + state
            segment.edge(target, after(state), slot, column=t, yes=(SEEN + state, *UNSEEN), no=(UNKNOWN, *UNSEEN))

    for t in range(n):
        entry = trellis.entry()
        for state in range(visible):
            if "pi" in names:
                arrive(entry, 0, ("pi", t * visible + state), t, state, ())
            else:
                entry.edge(0, after(state), column=t, yes=[SEEN + state])
        if t == n - 1:
            break
        step = trellis.step()
        slots = range(t * n_states, (t + 1) * n_states)
        step.edge(dead, after(dead), column=t + 1, yes=(GONE, ENDED))
        for state, slot in enumerate(slots):
            target = step.node() if "r" in names else after(dead)
            step.edge(state, target, ("phi", slot), column=t + 1, no=(GONE, FOUND, ENDED))
            if "r" in names:
                step.edge(target, after(dead), ("r", slot), column=t + 1, yes=(FOUND, ENDED), no=(GONE, ENDED))
        alive = [step.edge(state, step.node(), ("phi", slot)) for state, slot in enumerate(slots)]
        if "psi" in names:
            survivors = alive
            alive = [step.node() for _ in slots]
            step.join(survivors, alive, ("psi", 0 if steady else t * n_states**2))
        for state, slot in enumerate(slots):
            if state < visible:
                arrive(step, alive[state], ("p", slot), t + 1, state, UNSEEN)
            else:
                step.edge(alive[state], after(state), column=t + 1, yes=UNSEEN)
    return trellis.kernel(codes)
