"""Our fits beside the answers of other programs, for every case in ../shared/reference."""

import importlib.util
import json
import re
import sys
import warnings
from pathlib import Path

from benchmarks import common

SHARED = Path(__file__).resolve().parents[3] / "shared"
PEERS = ("MARK", "marked", "mra", "VGAM", "Rcapture", "R2ucare", "mgcv")


def main():
    if not SHARED.is_dir():
        sys.exit("Skipped: the outside answers (../shared) are not present.")
    spec = importlib.util.spec_from_file_location("check_reference", SHARED / "tools" / "check_reference.py")
    checker = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(checker)
    warnings.simplefilter("ignore")
    tables = {}
    files = [*sorted(SHARED.glob("reference/*.json")), SHARED / "reference" / "further" / "mark.json"]
    for case in (case for file in files for case in json.loads(file.read_text())):
        found, expected = checker.run(case, [SHARED / "data"]), case["expect"]
        words = re.findall(r"[\w']+", case["source"])
        peer = ", ".join(name for name in PEERS if name in words) or "independent code"
        agrees = "NO" if list(checker.faults(case, found)) else "yes"
        if case["model"] == "gof":
            theirs = next(test for test in expected["tests"] if test["where"]["test"] == "overall")
            ours = found.table.set_index("test").loc["overall"]
            numbers = [f"{theirs['statistic']:.3f}", f"{ours.statistic:.3f}", theirs["df"], f"{ours.df:g}"]
        else:
            llf = f"{expected['llf']:.3f}" if "llf" in expected else ""
            edf = f"{expected['edf']:.4g}" if "edf" in expected else ""
            numbers = [llf, f"{found.llf:.3f}", edf, f"{found.edf:.4g}"]
        tables.setdefault(case["model"], []).append([case["id"], peer, *numbers, agrees])
    for model, rows in tables.items():
        value, count = ("χ²", "df") if model == "gof" else ("llf", "edf")
        header = ["case", "answer from", f"their {value}", "ours", f"their {count}", "ours", "all agrees"]
        print(f"## {model}\n\n{common.markdown(header, rows)}\n")


if __name__ == "__main__":
    main()
