"""Set mrstats up in `.venv`, then run the example or the tests.

    python3 run.py example
    python3 run.py test [pytest options]

This needs only Python 3.11 or later and a C compiler. It installs nothing outside this folder.
On Linux with AVX2 it leaves out the baseline kernels, unless the environment has MRSTATS_BASELINE=1 or MRSTATS_SIMD=0.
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
KERNELS = ROOT / "mrstats/_ext"
CPU_INFO = Path("/proc/cpuinfo")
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
    # Any other pip brings the latest, which reads an index faster than the one in ensurepip.
    for pip in ([sys.executable, "-m", "pip"], [shutil.which("pip3") or "pip"]):
        if succeeds(*pip, "--python", PYTHON, "install", "--no-compile", "--retries", "0", "pip"):
            return
    if not succeeds(PYTHON, "-m", "ensurepip"):
        sys.exit("This Python has neither ensurepip nor pip. On Debian or Ubuntu: apt install python3-venv python3-dev")


def pip_install(*arguments):
    """Install into `.venv`, or stop with the likely cause."""
    if subprocess.call([PYTHON, "-m", "pip", "install", "--quiet", "--no-compile", *arguments]):
        sys.exit("The installation failed. It needs a C compiler, Python's headers, and a package index for pip.")


def recipe():
    """Return a digest of all that the installation depends on."""
    sources = [path for path in sorted(KERNELS.iterdir()) if path.suffix in (".pyx", ".pxd", ".h")]
    contents = b"".join(path.read_bytes() for path in [ROOT / "pyproject.toml", ROOT / "setup.py", *sources])
    return hashlib.sha256(contents + bytes(ROOT)).hexdigest()


def needs_baseline():
    """Return whether the baseline kernels are asked for, or may be the only ones that this processor runs."""
    if os.environ.get("MRSTATS_BASELINE") == "1" or os.environ.get("MRSTATS_SIMD") == "0":
        return True
    features = CPU_INFO.read_text().split() if CPU_INFO.exists() else []
    return "avx2" not in features or "fma" not in features


def is_installed():
    """Return whether `.venv` has the package, and the kernels that are needed load."""
    module = "mrstats._ext.engine" if needs_baseline() else "mrstats._ext"
    return succeeds(PYTHON, "-I", "-c", f"import {module}")  # -I: not by way of the current folder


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
        print("Installing into .venv and compiling the kernels; this takes a minute or two.", flush=True)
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
    os.environ["MRSTATS_BASELINE"] = "1" if needs_baseline() else "0"
    # pip writes no bytecode here, as most modules are never imported. Python must then keep that of the others.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    create_environment()
    install(extras)
    sys.exit(subprocess.call([PYTHON, *arguments, *sys.argv[2:]]))


if __name__ == "__main__":
    main()
