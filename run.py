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
COMMANDS = {  # the extra to install, and what to run
    "example": ("", ["examples/weight_and_survival.py"]),
    "test": ("[test]", ["-m", "pytest", "-n", "auto", "--dist", "worksteal"]),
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


def pip_install(*arguments):
    """Install into `.venv`, or stop with the likely cause."""
    if subprocess.call([PYTHON, "-m", "pip", "install", "--quiet", *arguments]):
        sys.exit("The installation failed. It needs a C compiler, Python's headers, and a package index for pip.")


def recipe():
    """Return a digest of all that the installation depends on."""
    sources = [path for path in sorted((ROOT / "mrstats/_ext").iterdir()) if path.suffix in (".pyx", ".pxd", ".h")]
    contents = b"".join(path.read_bytes() for path in [ROOT / "pyproject.toml", ROOT / "setup.py", *sources])
    return hashlib.sha256(contents + bytes(ROOT)).hexdigest()


def is_installed():
    """Return whether `.venv` has the package, and its kernels load."""
    return succeeds(PYTHON, "-I", "-c", "import mrstats._ext")  # -I: not by way of the current folder


def requirements(extras):
    """Return what the package needs with some extras, such as "[test]", leaving out the package itself.

    Given its name, pip would turn to any other mrstats on the index if it could not meet these.
    """
    import tomllib  # not at the top, so that an older Python gets as far as being told so

    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    found = set(project["dependencies"])
    for extra in extras.strip("[]").split(","):
        for requirement in project["optional-dependencies"][extra.strip()]:
            if requirement.startswith("mrstats["):
                found.update(requirements(requirement.removeprefix("mrstats")))
            else:
                found.add(requirement)
    return sorted(found)


def install(extras):
    """Install the checkout in place, so that the extensions sit beside their source, if anything has changed."""
    stamp = VENV / "installed.txt"  # the digest, and any extras that were installed with it
    digest = recipe()
    done = stamp.read_text().split() if stamp.exists() else []
    if digest not in done or not is_installed():
        stamp.unlink(missing_ok=True)
        print("Installing into .venv and compiling the kernels; this takes a few minutes.", flush=True)
        pip_install("--editable", f".{extras}")
    elif extras and extras not in done:
        print("Installing what the tests need into .venv.", flush=True)
        pip_install(*requirements(extras))
    else:
        return
    stamp.write_text(f"{digest} {extras}")


def main():
    """Run the command that the arguments name."""
    if sys.version_info < (3, 11):  # noqa: UP036 (this script is what an older Python meets first)
        sys.exit("mrstats needs Python 3.11 or later.")
    if len(sys.argv) < 2 or sys.argv[1] not in COMMANDS:
        sys.exit(__doc__)
    extras, arguments = COMMANDS[sys.argv[1]]
    os.chdir(ROOT)
    create_environment()
    install(extras)
    sys.exit(subprocess.call([PYTHON, *arguments, *sys.argv[2:]]))


if __name__ == "__main__":
    main()
