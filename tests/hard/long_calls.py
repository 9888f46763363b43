"""Run the calls that the arguments name, each of which would take minutes, and report how Ctrl-C left each."""

import json
import multiprocessing
import signal
import sys
import time
import warnings

import mrstats as mr

AGES = {"age_classes": [0, 1]}
CURVES = "phi ~ bs(weight, k=20) * age * sex; p ~ time * sex"


def cjs(formula, n=2000, **options):
    return mr.CJS.from_formula(formula, mr.datasets.pups(n), **AGES, **options)


def again(call):
    def run(**options):
        while True:
            call(**options)

    return run


def search(**options):
    terms = mr.subsets("sex + weight + Time + age + Age + cohort")
    mr.search(mr.CJS, mr.datasets.pups(5000), phi=terms, p=terms, **AGES, **options)


def latent():
    return mr.MRR.from_formula("phi ~ weight", mr.datasets.sheep(500), latent={"weight": mr.AR1(bins=600, by="time")})


# Each makes what its call needs, and returns the call.
CALLS = {
    "fit": lambda: again(cjs("phi ~ weight * time; p ~ time", 100_000, heterogeneity="normal").fit),
    "threads": lambda: lambda: again(cjs("phi ~ weight", 100_000, heterogeneity="normal").fit)(n_threads=2),
    "latent": lambda: again(latent().fit),
    "reml": lambda: again(cjs(CURVES, 50_000).fit),
    "cv": lambda: lambda **options: again(cjs(CURVES, 20_000).fit)(smoothing="cv", **options),
    "bootstrap": lambda: lambda **options: cjs("phi ~ weight").fit().bootstrap(100_000, **options),
    "search": lambda: again(search),
    "boost": lambda: lambda **options: cjs("phi ~ tree(weight, sex) + bs(weight)").boost(validation=500, **options),
    "sample": lambda: lambda **options: cjs("phi ~ weight; p ~ time").sample(500_000, **{"n_jobs": 1} | options),
}


def main():
    warnings.simplefilter("ignore")
    if any(argument.startswith("sample") for argument in sys.argv[1:]):
        cjs("phi ~ 1", 50).sample(10, chains=1)  # so that Ctrl-C meets the sampler, and not the import of it
    for argument in sys.argv[1:]:
        name, _, n_jobs = argument.partition(":")
        call = CALLS[name]()
        try:
            signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell may have started us with it ignored
            print("started", flush=True)
            call(**{"n_jobs": int(n_jobs)} if n_jobs else {})
        except KeyboardInterrupt:
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            # While the exception is alive, as it stays in a notebook, so are the frames that it passed through.
            stopped, workers = time.monotonic(), len(multiprocessing.active_children())
            print(json.dumps({"stopped": stopped, "workers": workers, "llf": cjs("phi ~ 1", 50).fit().llf}), flush=True)


if __name__ == "__main__":
    # Without an explicit exit, CPython ends by SIGINT if an interrupt once left an exec(), though it was caught later.
    sys.exit(main())
