"""`save` and `load`, and the versions of the format. docs/saving.md describes it."""

from __future__ import annotations

import io
import os
import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import IO, Any, TypeAlias

from mrstats.common.errors import DataError, FormulaError, warn
from mrstats.common.version import __version__
from mrstats.data.writers.whole import write_whole
from mrstats.design.formulas.scope import caller_namespace
from mrstats.estimate.parallel import one_blas_thread
from mrstats.storage.archive import Unpacker, not_ours
from mrstats.storage.migrations import MIGRATIONS
from mrstats.storage.records import Fields, Loading, Writer, read_records

FORMAT_VERSION = 2

File: TypeAlias = str | os.PathLike[str] | IO[bytes]


def save(result: object, path: File) -> None:
    """Write a result, having checked that the file loads."""
    writer = Writer()
    with one_blas_thread():
        writer.add(result)
    manifest = {"format": "mrstats", "format_version": FORMAT_VERSION, "written_by": __version__}
    content = writer.packer.pack(manifest | {"records": writer.records})
    try:
        _read(io.BytesIO(content), Loading(True, {}), writer.outside)
    except DataError as error:
        raise DataError(f"Nothing was saved, because the file would not load. {error}") from error
    write_whole(content, path)


def load(path: File, *, trusted: bool = False, eval_env: Mapping[str, object] | None = None) -> Any:
    """Read a result that its ``save`` method wrote, in this release or any earlier one.

    The model is rebuilt from the saved data, formulas and options, and must give the saved log-likelihood.

    Parameters
    ----------
    path : str, path or binary file
    trusted : bool
        By default a formula may use only mrstats' own terms and plain NumPy maths, so that loading runs no code from
        the file. True evaluates any formula, and lifts the limit on unpacked size. Use it only for a file that you
        would run as a script.
    eval_env : dict, optional
        With `trusted`, the functions of your own that the formulas call. By default they are taken from the caller's
        namespace. Constants are in the file.

    Returns
    -------
    The result that was saved.

    Raises
    ------
    DataError
        If the file is cut off, damaged, too large or from a later format, or needs `trusted`.

    Warns
    -----
    UserWarning
        If an earlier release fitted the model under a rule that has since been corrected.

    Examples
    --------
    >>> import io, mrstats as mr
    >>> file = io.BytesIO()
    >>> mr.CJS.from_formula("phi ~ 1; p ~ 1", mr.datasets.dipper()).fit().save(file)
    >>> round(mr.load(io.BytesIO(file.getvalue())).llf, 2)
    -333.42
    """
    if not isinstance(trusted, bool):
        raise TypeError(f"trusted must be True or False, not {trusted!r}.")
    loading = Loading(trusted, caller_namespace() if eval_env is None else eval_env)
    opened = Path(path).expanduser().open("rb") if isinstance(path, str | os.PathLike) else nullcontext(path)
    with opened as stream:
        if not hasattr(stream, "seek") or isinstance(stream, io.TextIOBase):
            raise TypeError(f"load takes a path or a file opened with 'rb', not {type(path).__name__}.")
        result = _read(stream, loading)
    for note in dict.fromkeys(loading.notes):
        warn(note)
    return result


def _read(stream: IO[bytes], loading: Loading, outside: list[object] | None = None) -> object:
    try:
        unpacker = Unpacker(stream, loading.trusted)
        records = _current_records(unpacker.manifest())
        with one_blas_thread(), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the user saw them when the result was made
            return read_records(records, unpacker, loading, outside)
    except (DataError, ImportError, MemoryError):
        raise
    except FormulaError as error:
        raise DataError(f"The saved model cannot be rebuilt. {error}") from error
    except Exception as error:  # whatever the bytes were, the cause is the file
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error) or type(error).__name__
        raise DataError(f"The file is damaged or cut off: {cause[:300]}.") from error


def _current_records(manifest: object) -> list[Fields]:
    if not isinstance(manifest, dict) or manifest.get("format") != "mrstats":
        raise not_ours()
    version = manifest["format_version"]
    if type(version) is not int or version < 1:
        raise ValueError(f"its format version is {version!r}")
    if version > FORMAT_VERSION:
        raise DataError(
            f"The file is in a later format (version {version}, written by mrstats {manifest.get('written_by')}), and "
            f"mrstats {__version__} reads up to version {FORMAT_VERSION}. Upgrade mrstats."
        )
    records = manifest["records"]
    for earlier in range(version, FORMAT_VERSION):
        records = MIGRATIONS[earlier](records)
    return records
