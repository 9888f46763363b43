"""The tables and plots of docs/performance.md, from each group's last results in benchmarks/results."""

import json
import string

from benchmarks import common
from benchmarks.common import amount

PAGE = common.ROOT / "docs" / "performance.md"
RESULTS = common.ROOT / "benchmarks" / "results"


def workload_cells(r):
    return [f"`{r['job']}`", r["study"], f"{r['animals']:,}", r["coefficients"], amount(r["seconds"])]


def tmb_cells(r):
    seconds = [amount(r["ours_s"]), amount(r["peer_s"]), common.times(r["peer_s"] / r["ours_s"])]
    return [f"`{r['job']}`", f"{r['animals']:,}", *seconds, amount(r["ours_mb"], "MB"), amount(r["peer_mb"], "MB")]


def growth_cells(r):
    return [f"{r['animals']:,}", r["occasions"], amount(r["seconds"]), amount(r["megabytes"], "MB")]


def cluster_cells(r):
    return [r["work"], f"{r['tasks']:,}", amount(r["task_s"]), amount(r["batch_s"]), r["workers"]]


TABLES = {  # the header, and what makes a row's cells
    "workloads": (["job", "study", "animals", "coefficients", "time"], workload_cells),
    "tmb": (["job", "animals", "mrstats", "TMB", "ratio", "our peak memory", "TMB's"], tmb_cells),
    "ratios": (common.SPEED_HEADER, common.speed_cells),
    "growth": (["animals", "occasions", "time", "peak memory"], growth_cells),
    "cluster": (["work", "tasks", "a task", "a batch", "workers at which scaling stops"], cluster_cells),
}


def record(group, machine, rows):
    """Keep a group's rows, with the machine that they were measured on."""
    text = json.dumps({"machine": machine, "rows": rows}, indent=1, ensure_ascii=False)
    (RESULTS / f"{group}.json").write_text(text + "\n", encoding="utf-8")


def recorded(table_of):
    """Return the rows of each table, each with its `machine`. `table_of` gives the table of each group."""
    tables = {name: [] for name in TABLES}
    for group, table in table_of.items():
        path = RESULTS / f"{group}.json"
        if path.exists():
            found = json.loads(path.read_text(encoding="utf-8"))
            tables[table] += [row | {"machine": found["machine"]} for row in found["rows"]]
    return tables


def filled(page, tables):
    """Return the page with its tables written between their markers."""
    machines = dict.fromkeys(row["machine"] for rows in tables.values() for row in rows)
    letters = dict(zip(machines, string.ascii_uppercase, strict=False))
    parts = {"machine": "\n".join(f"- **{letter}**: {machine}" for machine, letter in letters.items())}
    for name, (header, cells) in TABLES.items():
        lines = [[*cells(row), letters[row["machine"]]] for row in tables[name]]
        parts[name] = common.markdown([*header, "machine"], lines)
    for name, text in parts.items():
        start, end = f"<!-- {name} -->\n", f"<!-- end of {name} -->"
        page = page[: page.index(start)] + f"{start}\n{text}\n\n" + page[page.index(end) :]
    return page


def draw(rows, growth):
    import matplotlib.pyplot as plt

    from mrstats.common import style as _style

    rows = [r for r in rows if r["target"] and r["target"] > 1 and r["unit"] == "s"]
    ax = _style.axes(plt.subplots(figsize=(9, 0.42 * len(rows) + 1), layout="constrained")[1], "times faster", "")
    places = range(len(rows), 0, -1)
    ax.plot([r["ratio"] for r in rows], places, "o", color=_style.COLOURS[0], label="measured")
    ax.plot([r["target"] for r in rows], places, "|", color=_style.COLOURS[1], markersize=14, mew=2, label="target")
    ax.set_yticks(places, [f"{r['work']}\nagainst {r['peer']}".replace("`", "") for r in rows], fontsize=8)
    ax.set(xscale="log", xlim=(1, None))
    ax.legend(frameon=False, loc="lower right")
    ax.figure.savefig(PAGE.with_name("performance-ratios.png"), dpi=100)

    figure, panes = plt.subplots(2, 2, figsize=(8, 5.5), sharex="col", layout="constrained")
    sizes = sorted((g["animals"], g["occasions"], g["seconds"], g["megabytes"]) for g in growth)
    series = ([size for size in sizes if size[1] == 10], [size for size in sizes if size[0] == 100_000])
    for column, (label, points) in enumerate(
        zip(("animals (10 occasions)", "occasions (100,000 animals)"), series, strict=True)
    ):
        for row, measure in enumerate(("seconds", "peak memory (MB)")):
            ax = _style.axes(panes[row, column], label * row, measure)
            ax.loglog([p[column] for p in points], [p[2 + row] for p in points], "o-", color=_style.COLOURS[0])
    figure.savefig(PAGE.with_name("performance-growth.png"), dpi=100)


def write(table_of):
    tables = recorded(table_of)
    PAGE.write_text(filled(PAGE.read_text(encoding="utf-8"), tables), encoding="utf-8")
    draw(tables["ratios"], tables["growth"])
