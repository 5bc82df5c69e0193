"""Rewrites the tables and plots of the manual: python bench/publish.py [RESULTS.json]"""

import argparse
import json
import platform
import re
import statistics
from pathlib import Path

import matplotlib
import tables
from contest import LIMIT, OURS
from matplotlib.figure import Figure

ROOT = Path(__file__).resolve().parent.parent
# Each figure's columns: the section that it shows, and the name of its horizontal axis.
FIGURES = {
    "lif": {"length": "Steps", "width": "Neurons", "threads": "Threads", "rate": "Firing rate, %"},
    "connections": {"conv": "Convolution: firing rate, %", "linear": "Linear: firing rate, %"},
    "cnn-rnn": {"rnn-training": "Training: window, s", "rnn-inference": "Inference: window, s"},
}
_MARKED = re.compile(
    r"(<!-- (full|brief|fastest|table) ([\w -]*?) -->\n).*?(<!-- end -->)", re.DOTALL
)
_USUAL = re.compile(r"(?<=Unless a table names its own machine, it was made with ).*(?=\.\n)")
# These tables are not timed on the usual two threads.
_THREADS = dict.fromkeys(
    ("programs", "first-results", "no-compiler", "host-time", "never-slower"), "1 thread on "
)
_THREADS |= dict.fromkeys(("zoo", "delays", "jax"), "")
_LAYOUTS = {"full": tables.in_full, "brief": tables.in_brief, "fastest": tables.against_the_fastest}


def describe_processor():
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return model[1] if model else platform.machine()


def publish(run, page):
    """Rewrites each table and plot whose benchmarks all ran."""
    if run.get("format") != tables.FORMAT:
        raise ValueError("These are not the results of this version's `pytest --benchmark`.")
    sections, text = tables.by_section(run), page.read_text(encoding="utf-8")

    def fill(mark):
        names = mark[3].split()
        if not set(names) <= {*sections, *run["figures"]}:
            return mark[0]
        if mark[2] == "table":
            table = tables.markdown(run["figures"][mark[3]])
        else:
            table = _LAYOUTS[mark[2]]([race for name in names for race in sections[name]])
        return f"{mark[1]}\n{table}\n\n{machine_of(run, mark[3])}.\n\n{mark[4]}"

    if usual := _USUAL.search(text):
        text = re.sub(r"(?<=\|\n\n)(?=<!-- end -->)", lambda _: f"{usual[0]}.\n\n", text)
    page.write_text(with_one_caption(_MARKED.sub(fill, text)), encoding="utf-8")
    for name, columns in FIGURES.items():
        if f"(figures/{name}.svg)" not in text or not set(columns) <= set(sections):
            continue
        figure = plot({label: sections[section] for section, label in columns.items()})
        save(figure, run["machine"], page.parent / "figures" / f"{name}.svg")
    if "(figures/networks.svg)" in text and "programs" in run["figures"]:
        figure = plot_networks(run["figures"]["programs"])
        save(figure, machine_of(run, "programs"), page.parent / "figures" / "networks.svg")


def with_one_caption(text):
    """On a page that has a sentence for it, the commonest machine stands there alone."""
    if not _USUAL.search(text):
        return text
    usual = statistics.mode(re.findall(r"\|\n\n(.*)\.\n\n<!-- end -->", text))
    return _USUAL.sub(lambda _: usual, text.replace(f"|\n\n{usual}.\n\n", "|\n\n"))


def machine_of(run, table):
    return re.sub(r"^\d+ threads on ", _THREADS.get(table, r"\g<0>"), run["machine"])


def save(figure, machine, path):
    path.parent.mkdir(exist_ok=True)
    figure.supxlabel(machine, fontsize="x-small")
    # Text stays text, and equal results give equal files.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": path.stem}):
        figure.savefig(path, metadata={"Date": None})


def plot_networks(table):
    """Bars for the table of compiled networks, without its heading and its mean."""
    rows = sorted(table[1:-1], key=lambda row: float(row[3].removesuffix("x")))
    figure = Figure((7.5, 1.3 + 0.25 * len(rows)), layout="constrained")
    axes, names = figure.subplots(), [row[0].strip("`") for row in rows]
    gains = [float(row[3].removesuffix("x")) for row in rows]
    ours = axes.barh(names, gains, color="C3", label="spiking.compile")
    axes.bar_label(ours, [row[3] for row in rows], padding=3)
    ready = {n: float(row[5].split("x")[0]) for n, row in enumerate(rows) if row[5][0].isdigit()}
    label = "torch.compile, where it started in time"
    (theirs,) = axes.plot([*ready.values()], [*ready], "kD", markersize=4, label=label)
    axes.axvline(1, color="gray", linewidth=0.8)
    axes.set(xlabel="Speed-up over the unmodified network, forward plus backward", xmargin=0.08)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(handles=[ours, theirs], loc="lower right", frameon=False)
    return figure


def plot(sweeps):
    figure = Figure((1 + 3 * len(sweeps), 5.2), layout="constrained")
    colours, lines = {OURS: "C3", LIMIT: "gray"}, {}
    spare = iter(["C0", "C2", "C1", "C4", "C5", "C6"])
    grid = figure.subplots(2, len(sweeps), sharex="col", squeeze=False)
    for (speed, memory), (label, races) in zip(grid.T, sweeps.items(), strict=True):
        for name in dict.fromkeys(name for race in races for name in race["results"]):
            ran = [race for race in races if name in race["results"]]
            x, colour = [race["x"] for race in ran], colours.get(name) or next(spare)
            style = {"color": colours.setdefault(name, colour), "marker": "."}
            style["zorder"] = 3 if name == OURS else 2
            (lines[name],) = speed.plot(x, [tables.throughput(r, name) for r in ran], **style)
            memory.plot(x, [r["results"][name]["peak"] / 1e6 for r in ran], **style)
        places = [race["x"] for race in races]
        speed.set(xscale="log", yscale="log")
        memory.set(yscale="log", xlabel=label)
        memory.set_xticks(places, [f"{place:,.0f}" for place in places])
        memory.set_xticks([], minor=True)
    grid[0, 0].set_ylabel(tables.unit(races[0])[0])
    grid[1, 0].set_ylabel("Peak memory, MB")
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=6, frameon=False)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", nargs="?", type=Path, default=ROOT / "build" / "benchmark.json")
    try:
        results = json.loads(parser.parse_args().results.read_text(encoding="utf-8"))
        for page in ROOT / "README.md", *(ROOT / "docs").glob("*.md"):
            publish(results, page)
    except (OSError, ValueError) as error:
        parser.error(str(error))
