"""Running a TMB model through R. Compiled models are kept in build/tmb, or in the folder that $TMB_CACHE names."""

import hashlib
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from benchmarks import common

HERE = Path(__file__).parent
CACHE = Path(os.environ.get("TMB_CACHE", HERE.parent / "build" / "tmb"))


def compiled(name, framework="CppAD"):
    """Compile `name`.cpp, unless that has been done, and return the library's path without its suffix."""
    source = HERE / f"{name}.cpp"
    folder = CACHE / hashlib.sha256(source.read_bytes() + framework.encode()).hexdigest()[:12]
    if not (folder / f"{source.stem}.so").exists():
        folder.mkdir(parents=True, exist_ok=True)
        shutil.copy(source, folder)
        command = f"TMB::compile('{source.name}', '-O2', safebounds = FALSE, framework = '{framework}')"
        subprocess.run(["Rscript", "-e", command], cwd=folder, check=True, capture_output=True)
    return folder / source.stem


def run_tmb(name, frame, *arguments, framework="CppAD"):
    """Return the JSON that `name`.R prints for the model `name`.cpp and the table `frame`."""
    library = compiled(name, framework)
    with tempfile.TemporaryDirectory() as scratch:
        frame.to_csv(Path(scratch, "data.csv"), index=False)
        return common.last_json(["Rscript", HERE / f"{name}.R", library, Path(scratch, "data.csv"), *arguments])
