import csv
import re
import shutil

import pandas as pd
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st
from recording import noise, write_manifest, write_recording
from running import invoke, read_predictions, train
from scipy import stats

from spiking.experiments import load_results
from spiking.experiments.scoring import comparison
from spiking.experiments.storage import results


def test_the_report_has_every_part_and_needs_no_other_file(eescn_run):
    page, layers = (eescn_run / "report.html").read_text(), load_results(eescn_run)["layers"]
    for words in "By segment", "By trial", "AUC", "Methods", "Reliability", "blocks.0.conv":
        assert words in page
    assert set(re.findall(r'(?:src|href)="(.{10})', page)) == {"data:image"}
    assert 0 < layers["encoder"]["firing"] < 1
    assert list(layers["blocks.0.conv"]) == ["additions"]


def test_the_methods_name_the_filters_the_optimiser_the_versions_and_the_sources(eescn_run):
    page = (eescn_run / "report.html").read_text()
    methods = page[page.index("<h2>Methods") :].split("<h2>")[1]
    wanted = "Butterworth", "alpha (8 to 13 Hz)", "differential entropy", "2 epochs with Adam"
    wanted += "batches of 4", "width=0.05", "Xu et al.", f"scipy {scipy.__version__}"
    assert [words for words in wanted if words not in methods] == []


def test_a_report_can_be_written_again_also_for_the_first_format(eescn_run, tmp_path, pytestconfig):
    run = shutil.copytree(eescn_run, tmp_path / "new", ignore=shutil.ignore_patterns("*.html"))
    old = shutil.copytree(pytestconfig.rootpath / "tests/stored/samples/format-1", tmp_path / "o")
    assert [invoke("report", each).exit_code for each in (run, old, tmp_path)] == [0, 0, 2]
    assert (run / "report.html").read_text() == (eescn_run / "report.html").read_text()
    assert "62.5%" in (old / "report.html").read_text()


def test_runs_are_compared_person_by_person(study, eescn_run, tmp_path):
    brief = "--set=frames=1", "--set=frame_seconds=0.0625"  # So that it makes mistakes.
    train(study, tmp_path, "--model=linear", "--normalize=subject", *brief)
    tables = map(read_predictions, (tmp_path, eescn_run))
    test = stats.ttest_rel(*((t.label == t.prediction).groupby(t.subject).mean() for t in tables))
    output = invoke("report", tmp_path, eescn_run).output
    assert f" {test.pvalue:.2g} " in output
    assert all(words in output for words in ("differ in their --normalize", "majority", "Balanced"))


def test_bonferroni_and_what_cannot_be_compared():
    def run(right, labels="a"):
        rows = [(n, "1", k, labels, "ab"[k >= r]) for n, r in enumerate(right) for k in range(9)]
        columns = ["subject", "session", "trial", "label", "prediction"]
        return comparison.Run("", {}, pd.DataFrame(rows, columns=columns))

    a, b, c = [9, 8, 9, 7], [5, 6, 4, 5], [4, 7, 1, 5]
    ab, ac, bc = (stats.ttest_rel(*pair).pvalue for pair in ((a, b), (a, c), (b, c)))
    found = comparison.compare([run(a), run(b), run(c)])
    assert [each.p for each in found] == pytest.approx([3 * ab, 3 * ac, min(1, 3 * bc)])
    interval = stats.ttest_rel(a, b).confidence_interval(1 - 0.05 / 3)
    assert found[0].interval == pytest.approx([end / 9 for end in interval])
    for people in range(2, 14):  # Without any spread, too, the interval agrees with p.
        (gap,) = comparison.compare([run([8] * people), run([4] * people)])
        assert (gap.p < 0.05) == (gap.interval[0] > 0) == (people > 10)
    assert found[0].mean == pytest.approx(13 / 36)
    assert comparison.compare([run(a), run(a)])[0].p == 1
    for other, message in (run(a, "b"), "other labels"), (run([3]), "needs two"):
        with pytest.raises(ValueError, match=message):
            comparison.compare([run(a), other])


def test_names_stay_text(tmp_path):
    rows, people, labels = [], ["<b>1", "[/red]", "@$x^$"], ["=<script>", "ü & ö", "-1"]
    for number, person in enumerate(people):
        for trial, label in enumerate(labels):
            write_recording(tmp_path / f"{number}{trial}.fif", noise([number, trial]))
            rows.append(f"{number}{trial}.fif,{person},{label}")
    outcome = invoke("train", write_manifest(tmp_path, *rows), "--model=linear", "--out", tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "[/red]" in outcome.output
    assert "&lt;script&gt;" in page
    assert "<script>" not in page
    assert "<b>" not in page
    with (tmp_path / "predictions.csv").open(encoding="utf-8") as file:
        cells = {cell for row in csv.reader(file) for cell in row}
    assert {cell for cell in cells if cell[0] in "=+-@'"} == {"'=<script>", "'@$x^$", "-1"}
    table = results.load_predictions(tmp_path)
    assert (set(table.subject), set(table.label)) == (set(people), set(labels))


@given(st.lists(st.text("=+-@'\"\r\n\t ,;1.a", max_size=5), min_size=1, max_size=4, unique=True))
def test_any_name_is_one_cell_that_is_no_formula_and_comes_back(tmp_path_factory, names):
    table = pd.DataFrame({"fold": "1", "label": names, f"score_{names[0]}": "0.5"})
    (file := tmp_path_factory.getbasetemp() / "names.csv").write_bytes(results.encode_csv(table))
    with file.open(newline="") as opened:
        cells = [row[1] for row in csv.reader(opened)]
    assert len(cells) == 1 + len(names)
    assert all(re.fullmatch(r"[-+][\d.]+", c) for c in cells if c.lstrip().startswith((*"=+-@",)))
    assert results.read_csv(file).to_dict("list") == table.to_dict("list")


def test_a_label_cannot_steer_the_terminal(study, tmp_path):
    rows = [f"{study.parent}/{row}\x1b[2J" for row in study.read_text().splitlines()[1:]]
    manifest = write_manifest(tmp_path, *rows)
    outputs = [
        invoke("train", manifest, "--model=linear", "--out", tmp_path),
        invoke("inspect", manifest),
    ]
    outputs.append(invoke("predict", tmp_path / "weights/fold-01.safetensors", manifest))
    assert all("[2J" in each.output and "\x1b" not in each.output for each in outputs)
