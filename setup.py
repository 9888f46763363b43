"""Build the Cython kernels. Everything else about the package is in pyproject.toml."""

import os
import re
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
# MRSTATS_BASELINE=0 builds the vectorised modules for AVX2 alone, for a processor that is known to have it.
BASELINE = not X86 or os.environ.get("MRSTATS_BASELINE") != "0"
GENERATED = Path("build/cython-debug" if DEBUG else "build/cython")

# The two -fno flags let loops with comparisons and square roots vectorise; unlike -ffast-math they change no result.
FLAGS = ["/O2"] if MSVC else ["-O3", "-g0", "-fno-trapping-math", "-fno-math-errno", "-fno-wrapv"]
AVX2 = ["/arch:AVX2"] if MSVC else ["-mavx2", "-mfma"]
SANITISE = ["-fsanitize=address", "-fno-omit-frame-pointer", "-g1", "-O1"] if DEBUG else []

# Landmarks in the C that Cython writes. If one is not found, the build is slower and the kernels are the same.
FOR_GCC = "#if defined(__GNUC__) && !defined(__clang__) /* mrstats */\n{}\n#endif\n"
SUPPORT_CODE = "/* #### Code section: module_exttypes ### */"  # from here on: type slots, start-up and utilities
FUNCTION_START = re.compile(r"^(?=static .*\) \{$)", re.MULTILINE)
WRAPPER = re.compile(r"static [^(]*\b__pyx_pw_")  # unpacks the arguments of a `def`
DEF = re.compile(r"static [^(]*\b__pyx_pf_")
CONSTRUCTOR = re.compile(r"static [^(]*__c?init__\(")
ARITHMETIC = re.compile(r"\bfor \((?!;;)|\bwhile \(|\bmr_")  # a loop in C, or a call of vector.h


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


def has_twin(source):
    """Return whether a module has a second build, for AVX2 and FMA."""
    return X86 and source.read_text(encoding="utf-8").startswith("# vectorised")


def extensions():
    """Yield each module, and the twins."""
    for source in sorted(SOURCES.glob("*.pyx")):
        if BASELINE or not has_twin(source):
            yield extension(source.stem, source, FLAGS)
        if has_twin(source):
            text = source.read_text(encoding="utf-8")
            twin = GENERATED / f"{source.stem}_avx2.pyx"
            if not twin.exists() or twin.read_text(encoding="utf-8") != text:
                twin.parent.mkdir(parents=True, exist_ok=True)
                twin.write_text(text, encoding="utf-8")
            yield extension(twin.stem, twin, FLAGS + AVX2)


def with_level(function):
    """Return the C of a function, marked for less optimisation if it only handles Python objects or runs once."""
    if WRAPPER.match(function) or (DEF.match(function) and not ARITHMETIC.search(function)):
        # Without the second word, gcc 12 takes a register for the frame pointer from the kernels too.
        return FOR_GCC.format('__attribute__((optimize("O0", "omit-frame-pointer")))') + function
    if DEF.match(function) and CONSTRUCTOR.match(function):
        return FOR_GCC.format('__attribute__((optimize("O1")))') + function
    return function


def spare_the_glue(path):
    """Keep gcc's full effort for the kernels. Most of what Cython writes calls Python, and gains nothing from it."""
    code, landmark, support = path.read_text(encoding="utf-8").partition(SUPPORT_CODE)
    pragma = FOR_GCC.format('#pragma GCC optimize("O1")')
    if landmark and not code.endswith(pragma):
        functions = [with_level(function) for function in FUNCTION_START.split(code)]
        path.write_text("".join([*functions, pragma, landmark, support]), encoding="utf-8")


def translated():
    """Return the modules, with their C written."""
    modules = cythonize(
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
            "binding": False,  # or each module with a `def` compiles a function type of its own
            "emit_code_comments": DEBUG,
        },
    )
    if not DEBUG:
        for module in modules:
            spare_the_glue(Path(module.sources[0]))
    return modules


def remove_baseline():
    """Remove the baseline kernels of an earlier build in place, which would outlive a change to their source."""
    for source in filter(has_twin, SOURCES.glob("*.pyx")):
        source.with_suffix(sysconfig.get_config_var("EXT_SUFFIX")).unlink(missing_ok=True)


if __name__ == "__main__":
    modules = translated()
    if not BASELINE:
        remove_baseline()
    setup(ext_modules=modules, options={"build_ext": {"parallel": os.cpu_count()}})
