"""The `save` method that every kind of result has."""

from __future__ import annotations

import os
from typing import IO


class Saveable:
    """A result that `mrstats.load` can read back. `mrstats/export` holds its record."""

    def save(self, path: str | os.PathLike[str] | IO[bytes]) -> None:
        """Write the result, with its data and model, to a file that `mrstats.load` reads in every later release.

        The file is a zip of JSON and arrays. It appears whole or not at all, and replaces any file of that name.

        Parameters
        ----------
        path : str, path or binary file
            By convention it ends in ``.mrs``.
        """
        from mrstats.export import save

        save(self, path)
