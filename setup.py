"""Build the Cython kernels. Everything else about the package is in pyproject.toml."""

import os
import sys
import sysconfig
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

SOURCES = Path("mrstats/_ext")
MSVC = sys.platform == "win32"
X86 = sysconfig.get_platform().lower().endswith(("x86_64", "amd64")) and "arm64" not in os.environ.get("ARCHFLAGS", "")
# MRSTATS_DEBUG=1 builds with bounds checks and AddressSanitizer; .ci/sanitise does that in a folder of its own.
DEBUG = os.environ.get("MRSTATS_DEBUG") == "1"
GENERATED = Path("build/cython-debug" if DEBUG else "build/cython")

# The two -fno flags let loops with comparisons and square roots vectorise; unlike -ffast-math they change no result.
FLAGS = ["/O2"] if MSVC else ["-O3", "-g0", "-fno-trapping-math", "-fno-math-errno", "-fno-wrapv", "-funroll-loops"]
AVX2 = ["/arch:AVX2"] if MSVC else ["-mavx2", "-mfma"]
SANITISE = ["-fsanitize=address", "-fno-omit-frame-pointer", "-g1", "-O1", "-fno-unroll-loops"] if DEBUG else []


def extension(name, source, flags):
    """Describe one compiled module."""
    return Extension(
        f"mrstats._ext.{name}",
        [source.as_posix()],
        include_dirs=[SOURCES.as_posix()],
        depends=[header.as_posix() for header in SOURCES.glob("*.h")],
        extra_compile_args=flags + SANITISE,
        extra_link_args=SANITISE,
    )


def extensions():
    """Yield each module, and a second AVX2/FMA build of those whose first line is `# vectorised`."""
    for source in sorted(SOURCES.glob("*.pyx")):
        yield extension(source.stem, source, FLAGS)
        text = source.read_text(encoding="utf-8")
        if X86 and text.startswith("# vectorised"):
            twin = GENERATED / f"{source.stem}_avx2.pyx"
            if not twin.exists() or twin.read_text(encoding="utf-8") != text:
                twin.parent.mkdir(parents=True, exist_ok=True)
                twin.write_text(text, encoding="utf-8")
            yield extension(twin.stem, twin, FLAGS + AVX2)


setup(
    ext_modules=cythonize(
        list(extensions()),
        build_dir=GENERATED.as_posix(),
        include_path=["."],
        compiler_directives={
            "language_level": 3,
            "boundscheck": DEBUG,
            "initializedcheck": DEBUG,
            "wraparound": False,
            "cdivision": True,
            "auto_pickle": False,
        },
    ),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
