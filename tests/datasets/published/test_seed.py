import downloads
import numpy as np
import pytest
from downloads import SEED_IV_LABELS, SEED_LABELS, SEED_SECONDS, mark, write_seed, write_seed_iv
from recording import notes_of
from scipy.io import loadmat, savemat

from spiking.datasets import DataError, load

NAMES = {-1: "negative", 0: "neutral", 1: "positive"}
NAMES_IV = dict(zip("0123", ["neutral", "sad", "fear", "happy"], strict=True))


def check(trials, label, people, sessions, count, offset=0):
    places = [(str(p), str(s), n) for p in people for s in sessions for n in range(count)]
    seen = []
    for trial in trials:
        seen.append((trial.subject, trial.session, trial.index))
        first = trial.features.values[0, 0] if trial.features else trial.signal[:, 0]
        expected = mark(*map(int, seen[-1])) + np.arange(len(first)) / 1e5 + offset
        np.testing.assert_allclose(first, expected, rtol=1e-12)
        assert trial.label == label(int(trial.session), trial.index)
    assert seen == places


def seed_label(session, index):
    return NAMES[SEED_LABELS[index]]


def seed_iv_label(session, index):
    return NAMES_IV[SEED_IV_LABELS[session][index]]


@pytest.mark.parametrize("folder", ["Preprocessed_EEG", "SEED_EEG/Preprocessed_EEG"])
@pytest.mark.parametrize("nested", [False, True])
def test_seed_signals(tmp_path, folder, nested):
    signals = write_seed(tmp_path / folder, [10, 2], seconds=1, nested=nested)
    write_seed(signals.parent / "ExtractedFeatures", [1], kinds=["de_LDS"], seconds=1)
    trials = load(tmp_path)
    check(trials, seed_label, [2, 10], [1, 2, 3], 15)
    assert (trials[0].sfreq, trials[0].signal.shape) == (200, (62, 201))
    assert " ".join(trials[0].channels).upper() == downloads.CAP


@pytest.mark.parametrize(("kind", "rows"), [("de_LDS", 62), ("dasm_LDS", 27), ("asm_LDS", 54)])
def test_seed_features_by_their_whole_name(tmp_path, kind, rows):
    kinds = ["de_movingAve", "de_LDS", "dasm_LDS", "asm_LDS"]
    write_seed(tmp_path, [1], [1], kinds, seconds=3)
    trials = load(tmp_path, features=None if kind == "de_LDS" else kind.lower())
    check(trials, seed_label, [1], [1], 15, offset=100 * kinds.index(kind))
    assert (trials[0].features.values.shape, len(trials[0].channels)) == ((3, 5, rows), rows)
    with pytest.raises(DataError, match="no features 'psd_LDS': its features here are asm_LDS"):
        load(tmp_path, features="psd_LDS")


def test_the_new_layout_at_its_true_lengths(tmp_path):
    root = tmp_path / "SEED_EEG"
    write_seed(root / "ExtractedFeatures_1s", [3], [1], ["de_LDS"])
    longer = write_seed(root / "ExtractedFeatures_4s", [3], [1], ["de_LDS"], window=4)
    seconds, notes = notes_of(lambda: [trial.seconds for trial in load(tmp_path)])
    assert seconds == SEED_SECONDS
    assert notes == [
        "This copy of SEED has 1 of its 15 people: 3.",
        "These people have fewer than SEED's three sessions here: 3 (1).",
    ]
    whole_windows = [n // 4 * 4 for n in SEED_SECONDS]
    assert [trial.seconds for trial in load(longer)] == whole_windows
    assert [trial.seconds for trial in load(longer.rename(root / "renamed"))] == whole_windows


def test_other_labels_than_the_published_ones_are_refused(tmp_path):
    write_seed(tmp_path, [1], [1], seconds=1)
    savemat(tmp_path / "label.mat", {"label": [SEED_LABELS[::-1]]})
    with pytest.raises(DataError, match=r"label\.mat differs from SEED's published labels"):
        load(tmp_path)
    (tmp_path / "label.mat").unlink()
    check(load(tmp_path), seed_label, [1], [1], 15)


def test_seed_iv_signals(tmp_path):
    folder = write_seed_iv(tmp_path, [10, 2], seconds=4)
    check(load(tmp_path), seed_iv_label, [2, 10], [1, 2, 3], 24)
    check(load(folder / "3"), seed_iv_label, [2, 10], [3], 24)
    assert "not of the published lengths" in notes_of(lambda: load(tmp_path)[0])[1][-1]


def test_seed_iv_features_show_their_session_by_their_lengths(tmp_path):
    folder = write_seed_iv(tmp_path, [1], kinds=["de_LDS"])
    trials, notes = notes_of(lambda: list(load(tmp_path)))
    check(trials, seed_iv_label, [1], [1, 2, 3], 24)
    assert (len(notes), max(trial.seconds for trial in trials)) == (1, 256)
    check(load((folder / "2").rename(tmp_path / "loose")), seed_iv_label, [1], [2], 24)
    with pytest.raises(DataError, match=r"folder of session 2, but .* those of session 3"):
        load((folder / "3").rename(folder / "2"))[0]


def test_seed_iv_without_any_sign_of_its_session_is_refused(tmp_path):
    folder = write_seed_iv(tmp_path, [1], [1], ["de_LDS"], seconds=8)
    with pytest.raises(DataError, match="must be in a folder named 1, 2 or 3"):
        load((folder / "1").rename(tmp_path / "loose"))


@pytest.mark.parametrize("person", [1, 2])
def test_an_incomplete_file_is_named_and_not_taken_for_the_other_set(tmp_path, person):
    folder = write_seed_iv(tmp_path, [1, 2], [1], ["de_LDS"], seconds=8)
    path = next(folder.glob(f"1/{person}_*.mat"))
    savemat(path, {f"de_LDS{n}": loadmat(path)[f"de_LDS{n}"] for n in range(1, 16)})
    with pytest.raises(DataError, match=f"{path.name} has de_LDS for 15 trials, where SEED-IV"):
        list(load(folder.rename(tmp_path / "renamed")))


def test_choices_that_do_not_apply(tmp_path):
    write_seed(tmp_path, [1], [1], seconds=1)
    with pytest.raises(DataError, match="SEED has only its own classes, and no 'valence'"):
        load(tmp_path, "valence")
    with pytest.raises(DataError, match="omit --threshold"):
        load(tmp_path, threshold=5)
