"""The `save` method that every kind of result has."""

from __future__ import annotations

import os
from typing import IO, Self

from mrstats.storage import files
from mrstats.storage.records import Fields, Kind, Loading, register


class Saveable:
    """A result that `mrstats.load` can read back.

    A subclass names its record, as in ``class Profile(Saveable, kind="profile")``, and writes and reads the fields.
    One that names none is saved as its parent is.
    """

    def __init_subclass__(cls, kind: str | None = None, **options: object) -> None:
        super().__init_subclass__(**options)
        if kind is not None:
            register(Kind(kind, cls, cls._write_record, cls._read_record, cls._claims_record))

    def _write_record(self) -> Fields:
        """Return the fields of the record. A value that has a record of its own, such as a model, may be among them."""
        raise NotImplementedError

    @classmethod
    def _read_record(cls, fields: Fields, loading: Loading) -> Self:
        """Return the result that some fields describe. They come from a file, so check each."""
        raise NotImplementedError

    @classmethod
    def _claims_record(cls, fields: Fields) -> bool:
        """Return whether a record is this class's, and not that of a parent whose kind has the same name."""
        return True

    def save(self, path: str | os.PathLike[str] | IO[bytes]) -> None:
        """Write the result, with its data and model, to a file that `mrstats.load` reads in every later release.

        The file is a zip of JSON and arrays. It appears whole or not at all, and replaces any file of that name.

        Parameters
        ----------
        path : str, path or binary file
            By convention it ends in ``.mrs``.
        """
        files.save(self, path)
