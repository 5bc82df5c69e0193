"""The benchmarks' own arithmetic. Nothing here depends on how long anything takes."""

import contest
import publish
import pytest
import tables
import torch
from memory import kept_bytes, peak_bytes


def test_kept_bytes_count_each_storage_once_and_no_parameter():
    layer, x = torch.nn.Linear(50, 50), torch.randn(10, 50, requires_grad=True)
    # The product keeps x and the weight; the next two keep x again, and one new tensor each.
    assert kept_bytes(lambda: (layer(x) * x[:1]).exp()) == 3 * x.nbytes


def test_peak_bytes_are_the_most_at_one_time():
    def call():
        first = torch.empty(1000)
        for _ in range(5):
            torch.empty(500)
        return first

    assert peak_bytes(call) == 4 * 1500


def test_a_contestant_that_computes_something_else_is_not_timed():
    with pytest.raises(AssertionError, match="cheat disagrees"):
        contest.race_both_passes({contest.OURS: torch.sin, "cheat": torch.tanh}, (4, 4))


def results(sections):
    def contestant(ms, kept):
        return {"ms": ms, "spread": [ms, ms], "kept": kept, "peak": 5e6}

    race = {"case": "Small", "items": 8e6}
    race["results"] = {contest.OURS: contestant(4, 1e6), "rival": contestant(10, 7e6)}
    races = [race | {"section": name, "x": x} for name in sections for x in (1, 2)]
    sizes = {"sizes": [["Network", "Size"], ["theirs", "3"]]}
    return {"format": tables.FORMAT, "machine": "Abacus", "races": races, "figures": sizes}


def test_publishing_rewrites_the_marked_parts_of_the_page_alone(tmp_path):
    page = tmp_path / "page.md"
    marks = ["brief length", "full width rate", "table sizes"]
    marked = "".join(f"Prose\n<!-- {mark} -->\nstale\n<!-- end -->\n" for mark in marks)
    page.write_text(marked + "".join(f"![](figures/{name}.svg)" for name in publish.FIGURES))
    run = results([name for columns in publish.FIGURES.values() for name in columns])
    publish.publish(run, page)
    text = " ".join(page.read_text().split())
    assert (text.count("Prose"), text.count("stale"), text.count("Abacus")) == (3, 0, 3)
    assert text.count("| Small | 4.00 | 2,000 | 1.00 | 5.00 | 2.5x |") == 2
    assert text.count("| 800 | 2.5x | 7.00 | 7.0x | 5.00 |") == 4
    assert "| Network | Size | | ------- | ---: | | theirs | 3 |" in text
    assert "rival" in (tmp_path / "figures" / "lif.svg").read_text()

    publish.publish(results(["length", "width"]) | {"machine": "Slide rule"}, page)
    assert [page.read_text().count(name) for name in ("Slide rule", "Abacus")] == [2, 1]


def test_the_usual_machine_is_named_once_and_older_tables_keep_theirs(tmp_path):
    page, names = tmp_path / "page.md", ["length", "width", "rate"]
    marked = "".join(f"<!-- brief {name} -->\n<!-- end -->\n" for name in names)
    page.write_text(f"Unless a table names its own machine, it was made with none.\n{marked}")

    def machines(ran, machine):
        publish.publish(results(ran) | {"machine": machine}, page)
        parts = page.read_text().split("<!-- brief")
        return [[name for name in ("Abacus", "Slide rule") if name in part] for part in parts]

    assert machines(names, "Abacus") == [["Abacus"], [], [], []]
    assert machines(["width"], "Slide rule") == [["Abacus"], [], ["Slide rule"], []]
    assert machines(["rate"], "Slide rule") == [["Slide rule"], ["Abacus"], [], []]


def test_the_chart_of_networks_shows_the_table():
    rows = [
        ["`a`", "9", "1", "9.0x", "0.5", "not ready"],
        ["`b`", "6", "3", "2.0x", "1", "1.5x (…)"],
    ]
    (axes,) = publish.plot_networks([["heading"], *rows, ["mean"]]).axes
    assert [label.get_text() for label in axes.get_yticklabels()] == ["b", "a"]
    assert [bar.get_width() for bar in axes.patches] == [2, 9]
    assert axes.lines[0].get_xydata().tolist() == [[1.5, 0]]


def test_the_headline_quotes_the_fastest_rival():
    times = {contest.OURS: 2, "slow": 50, "quick": 6, "naive loop": 30, contest.LIMIT: 1}
    found = {name: {"ms": ms, "peak": 10 + ms} for name, ms in times.items()}
    table = tables.against_the_fastest([{"section": "lif", "case": "Small", "results": found}])
    assert " ".join(table.split()).endswith("Small | quick | 3.0x | 1.3x | 15.0x |")
