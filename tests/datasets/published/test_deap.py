import pickle
import struct

import downloads
import numpy as np
import pytest
from downloads import deap_arrays, deap_ratings, mark, python2_pickle, write_deap
from recording import notes_of

from spiking.datasets import DataError, load

SMALL = {"trials": 40, "seconds": 2}


@pytest.mark.filterwarnings("ignore")  # NumPy frowns on what Python 2 wrote.
def test_the_fixture_is_a_python_2_pickle_that_numpy_reads():
    arrays = deap_arrays(1, 2, 1)
    content = python2_pickle(arrays, fortran=True)
    with pytest.raises(UnicodeDecodeError):
        pickle.loads(content)
    np.testing.assert_equal(pickle.loads(content, encoding="latin1"), arrays)


def test_a_file_of_full_size(tmp_path):
    path = write_deap(tmp_path, [7]) / "s07.dat"
    assert round(path.stat().st_size / 2**20, 2) == 98.44
    trials, notes = notes_of(lambda: list(load(tmp_path)))
    assert notes == ["This copy of DEAP has 1 of its 32 people: 07."]
    assert (len(trials), trials[0].sfreq, trials[0].channels) == (
        40,
        128,
        (*downloads.GENEVA.split(),),
    )
    assert (trials[39].signal.shape, trials[39].baseline.shape) == ((32, 7680), (32, 384))


@pytest.mark.parametrize("form", ["dat", "mat"])
@pytest.mark.parametrize("target", ["valence", "Arousal", "dominance", "liking"])
def test_each_trial_has_its_own_signal_baseline_and_label(tmp_path, form, target):
    write_deap(tmp_path, [10, 1], form, **SMALL)
    column = ["valence", "Arousal", "dominance", "liking"].index(target)
    trials = load(tmp_path, target)
    assert [(t.subject, t.index) for t in trials] == [
        (s, n) for s in ("01", "10") for n in range(40)
    ]
    for trial in trials:
        person, rows = int(trial.subject), np.arange(32) / 1e5
        np.testing.assert_equal(trial.signal[:, 0], mark(person, 1, trial.index) + rows)
        np.testing.assert_equal(trial.baseline[:, 0], mark(person, 0, trial.index) + rows)
        assert trial.label == ["low", "high"][int(deap_ratings(person)[trial.index, column] > 5)]
    assert trials[-40].label == "low"  # Exactly 5.


def test_quadrants_and_another_threshold(tmp_path):
    write_deap(tmp_path, [1], **SMALL)
    names = {(0, 0): "LVLA", (0, 1): "LVHA", (1, 0): "HVLA", (1, 1): "HVHA"}
    expected = [names[valence > 4, arousal > 4] for valence, arousal, *_ in deap_ratings(1)]
    assert [trial.label for trial in load(tmp_path, "quadrant", threshold=4)] == expected
    with pytest.raises(DataError, match="valence, arousal, dominance, liking, quadrant; got 'joy'"):
        load(tmp_path, "joy")


@pytest.mark.parametrize("protocol", range(6))
@pytest.mark.parametrize("dtype", ["<f8", ">f4"])
def test_a_copy_saved_again_by_python_3(tmp_path, protocol, dtype):
    arrays = {name: array.astype(dtype, order="F") for name, array in deap_arrays(1, 3, 1).items()}
    (tmp_path / "s01.dat").write_bytes(pickle.dumps(arrays, protocol))
    np.testing.assert_equal(load(tmp_path)[2].signal, arrays["data"][2, :32, 384:])


def test_a_copy_saved_again_as_v73(tmp_path):
    downloads.save_v73(tmp_path / "s01.mat", arrays := deap_arrays(1, 3, 1))
    np.testing.assert_equal(load(tmp_path)[2].signal, arrays["data"][2, :32, 384:])


class Touches:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.mark.parametrize("protocol", [0, 2, 5])
@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda path: {"labels": np.ones((1, 4)), "data": Touches(path)}, r"io\.open"),
        (lambda path: {"labels": np.array([Touches(path)])}, "type 'O8'"),
        (lambda path: {"labels": np.ones((1, 4)), "data": [1.0]}, "other than arrays"),
        (lambda path: np.ones(3), "other than a dictionary"),
    ],
)
def test_a_pickle_of_anything_else_is_refused_and_not_run(tmp_path, content, message, protocol):
    (tmp_path / "s01.dat").write_bytes(pickle.dumps(content(tmp_path / "touched"), protocol))
    with pytest.raises(DataError, match=rf"s01\.dat is refused.*{message}"):
        list(load(tmp_path))
    assert not (tmp_path / "touched").exists()


@pytest.mark.parametrize(
    "spoil",
    [
        lambda whole: whole[: len(whole) // 2],
        lambda whole: b"",
        lambda whole: b"<html>Please sign in</html>",
        lambda whole: whole.replace(
            b"J" + struct.pack("<i", 512), b"J" + struct.pack("<i", 2**31 - 1)
        ),
        lambda whole: b"\x80\x04\x8e" + struct.pack("<q", 2**60),  # Bytes of that length.
        lambda whole: b"\x80\x05\x96" + struct.pack("<q", 2**35),  # A bytearray.
        lambda whole: b"\x80\x02}r\xff\xff\xff\x7f",  # A place in the memo.
    ],
    ids=range(7),
)
def test_damage_and_absurd_sizes_are_named(tmp_path, spoil):
    (tmp_path / "s01.dat").write_bytes(spoil(python2_pickle(deap_arrays(1, 3, 1))))
    with pytest.raises(DataError, match=r"s01\.dat is damaged or incomplete"):
        list(load(tmp_path))


def test_a_truncated_matlab_file_is_named(tmp_path):
    path = write_deap(tmp_path, [1, 2], "mat", **SMALL) / "s02.mat"
    path.write_bytes(path.read_bytes()[:100_000])
    with pytest.raises(DataError, match=r"s02\.mat .*incomplete"):
        list(load(tmp_path))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda a: a["data"].__setitem__((1, 2, 500), np.nan), "trial 2 has NaN .* in F3"),
        (lambda a: a["labels"].__setitem__((2, 0), np.nan), "trial 3 has no rating of valence"),
        (lambda a: a.update(data=a["data"].transpose(0, 2, 1)), r"shape \(3, 512, 40\)"),
        (lambda a: a.update(labels=a["labels"][:2]), "for 2 rows of labels"),
        (lambda a: a.pop("data"), "no array named 'data'"),
    ],
)
def test_wrong_content_is_named(tmp_path, spoil, message):
    spoil(arrays := deap_arrays(1, 3, 1))
    (tmp_path / "s01.dat").write_bytes(python2_pickle(arrays))
    with pytest.raises(DataError, match=message):
        list(load(tmp_path))


def test_the_mirror_with_altered_ratings_is_reported(tmp_path):
    arrays = deap_arrays(1, **SMALL)
    ratings = arrays["labels"]
    both = (ratings[:, :2] > 5).all(axis=1)
    ratings[both, :2] = 9 - ratings[both, :2]
    (tmp_path / "s01.dat").write_bytes(python2_pickle(arrays))
    notes = " ".join(notes_of(lambda: load(tmp_path))[1])
    assert "Only 0 of 40 trials have both valence and arousal above 5" in notes
    assert "outside its scale" in notes
