"""Running a TMB model through R."""

import hashlib
import shutil
import subprocess
import tempfile
from pathlib import Path

from benchmarks import common

HERE = Path(__file__).parent


def run_tmb(name, frame):
    """Compile `name`.cpp, unless that has been done, and return the JSON that `name`.R prints for the table `frame`."""
    source = HERE / f"{name}.cpp"
    folder = HERE.parent / "build" / "tmb" / hashlib.sha256(source.read_bytes()).hexdigest()[:12]
    if not (folder / f"{name}.so").exists():
        folder.mkdir(parents=True, exist_ok=True)
        shutil.copy(source, folder)
        command = f"TMB::compile('{name}.cpp', '-O2', safebounds = FALSE)"
        subprocess.run(["Rscript", "-e", command], cwd=folder, check=True, capture_output=True)
    with tempfile.TemporaryDirectory() as scratch:
        frame.to_csv(Path(scratch, "data.csv"), index=False)
        return common.last_json(["Rscript", HERE / f"{name}.R", folder / name, Path(scratch, "data.csv")])
