"""Set mrstats up in `.venv`, then run the example or the tests.

    python3 run.py example
    python3 run.py test [pytest options]

This needs only Python 3.11 or later and a C compiler. It installs nothing outside this folder.
"""

import hashlib
import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
PYTHON = str(VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python"))
COMMANDS = {  # what to install, and what to run
    "example": (".", ["examples/weight_and_survival.py"]),
    "test": (".[test]", ["-m", "pytest", "-n", "auto", "--dist", "worksteal"]),
}


def succeeds(*command):
    """Return whether a command runs without error."""
    try:
        return subprocess.run(command, capture_output=True, check=False).returncode == 0
    except OSError:
        return False


def create_environment():
    """Make `.venv` with pip in it, unless a working one is there."""
    if succeeds(PYTHON, "-m", "pip", "--version"):
        return
    venv.create(VENV, clear=True, symlinks=os.name != "nt")
    # Some systems package Python without ensurepip. Any other pip can then fill the environment.
    other_pips = [[sys.executable, "-m", "pip"], [shutil.which("pip3") or "pip"]]
    if not succeeds(PYTHON, "-m", "ensurepip") and not any(
        succeeds(*pip, "--python", PYTHON, "install", "pip") for pip in other_pips
    ):
        sys.exit("This Python has neither ensurepip nor pip. On Debian or Ubuntu: apt install python3-venv python3-dev")


def install(target):
    """Install the checkout in place, so that the extensions sit beside their source, if anything has changed."""
    sources = [path for path in sorted((ROOT / "mrstats/_ext").iterdir()) if path.suffix in (".pyx", ".pxd", ".h")]
    recipe = b"".join(path.read_bytes() for path in [ROOT / "pyproject.toml", ROOT / "setup.py", *sources])
    stamp, digest = VENV / "installed.txt", hashlib.sha256(recipe + bytes(ROOT)).hexdigest()
    current = stamp.exists() and stamp.read_text() in (f"{digest} {target}", f"{digest} .[test]")
    if current and succeeds(PYTHON, "-c", "import mrstats._ext"):
        return
    print("Installing into .venv and compiling the kernels; this takes a minute or two.", flush=True)
    if subprocess.call([PYTHON, "-m", "pip", "install", "--quiet", "--editable", target]):
        sys.exit("The installation failed. It needs a C compiler, Python's headers, and a package index for pip.")
    stamp.write_text(f"{digest} {target}")


def main():
    """Run the command that the arguments name."""
    if sys.version_info < (3, 11):  # noqa: UP036 (this script is what an older Python meets first)
        sys.exit("mrstats needs Python 3.11 or later.")
    if len(sys.argv) < 2 or sys.argv[1] not in COMMANDS:
        sys.exit(__doc__)
    target, arguments = COMMANDS[sys.argv[1]]
    os.chdir(ROOT)
    create_environment()
    install(target)
    sys.exit(subprocess.call([PYTHON, *arguments, *sys.argv[2:]]))


if __name__ == "__main__":
    main()
