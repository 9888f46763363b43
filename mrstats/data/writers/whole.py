"""Writing a file whole or not at all."""

from __future__ import annotations

import os
import secrets
import shutil
from pathlib import Path
from typing import IO, Any

Target = str | os.PathLike[str]


def write_whole(content: str | bytes, path: Target | IO[Any]) -> None:
    """Write a whole file or none: a failure leaves what was there."""
    if hasattr(path, "write"):
        path.write(content)
        return
    data = content.encode() if isinstance(content, str) else content
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        target.write_bytes(data)
        return
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with draft.open("wb") as stream:
            if target.exists():
                shutil.copymode(target, draft)
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), str(path)) from error  # not the draft's name
    finally:
        draft.unlink(missing_ok=True)
