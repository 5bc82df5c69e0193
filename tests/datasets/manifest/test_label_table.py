import mne
import pandas as pd
import pytest
from recording import CHANNELS, noise, notes_of, write_manifest

from spiking.datasets import DataError, load

RATINGS = pd.DataFrame(
    {
        "subject": ["01"] * 3 + ["02"] * 3,
        "trial": [1, 2, 3] * 2,
        "valence": [2.5, 7, 8, 6.5, 1, 3],
        "group": [1, 1, 2, 1, 2, 2],
    }
)
EXPECTED = [("low", "1"), ("high", "1"), ("high", "2"), ("high", "1"), ("low", "2"), ("low", "2")]


@pytest.fixture
def read(tmp_path):
    for person in 1, 2:
        raw = mne.io.RawArray(noise(person) / 1e6, mne.create_info([*CHANNELS], 128, "eeg"))
        raw.set_annotations(mne.Annotations([1, 5, 9], 3, "clip"))
        raw.save(tmp_path / f"0{person}_raw.fif")

    def trials(table, *rows, header="path,event,labels"):
        manifest = write_manifest(
            tmp_path, *rows or [f"{{subject}}_raw.fif,clip,{table}"], header=header
        )
        found, notes = notes_of(lambda: list(load(manifest, "valence", threshold=5)))
        return [(trial.label, trial.group) for trial in found], notes

    return trials


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.csv", lambda t, f: t.to_csv(f, index=False)),
        (
            "a.csv",
            lambda t, f: t.to_csv(f, index=False, sep=";", decimal=",", encoding="utf-8-sig"),
        ),
        ("a.txt", lambda t, f: t.to_csv(f, index=False, sep="\t", encoding="utf-16")),
        ("a.xlsx", lambda t, f: t.astype({"subject": int}).to_excel(f, index=False)),
        ("a.csv", lambda t, f: t.astype(float).sample(frac=1, random_state=0).to_csv(f)),
        ("a.csv", lambda t, f: t.rename(columns=lambda n: f" {n.upper()}").to_csv(f, index=False)),
        (
            "a.tsv",
            lambda t, f: (
                t.assign(participant_id="sub-" + t.subject)
                .drop(columns="subject")
                .to_csv(f, index=False, sep="\t")
            ),
        ),
    ],
)
def test_ratings_are_joined_however_they_were_saved(read, tmp_path, name, save):
    save(RATINGS, tmp_path / name)
    assert read(name)[0] == EXPECTED


def test_rows_join_by_their_own_columns(read, tmp_path):
    RATINGS.to_csv(tmp_path / "a.csv", index=False)
    rows = "02_raw.fif,02,3,0,4,a.csv", "02_raw.fif,02,1,4,8,a.csv"
    assert read("", *rows, header="path,subject,trial,start,stop,labels")[0] == [
        EXPECTED[5],
        EXPECTED[3],
    ]


def test_an_unrated_trial_is_left_out_and_shifts_no_other(read, tmp_path):
    RATINGS.replace(7, None).to_csv(tmp_path / "a.csv", index=False, na_rep="n/a")
    found, notes = read("a.csv")
    assert found == EXPECTED[:1] + EXPECTED[2:]
    assert any("Left out 1 trials" in note for note in notes)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (RATINGS.assign(trial=RATINGS.trial - 1), "counted from 1"),
        (RATINGS.iloc[1:], "needs a row for each"),
        (RATINGS.iloc[:3], "no row for trial '1', subject '02'"),
        (RATINGS.drop(columns="trial"), "give different labels"),
        (RATINGS.drop(columns="valence"), "no column 'valence'"),
        (RATINGS[["valence"]], "shares no column"),
        (RATINGS.assign(valence="good"), "line 2"),
    ],
)
def test_a_table_that_does_not_fit_is_refused(read, tmp_path, table, words):
    table.to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(DataError, match=words):
        read("a.csv")
