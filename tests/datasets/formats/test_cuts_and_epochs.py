"""What a file says beside its samples: where it was cut, and where its epochs come from."""

import edfio
import mne
import numpy as np
import pytest
from lab_files import write_xdf
from recording import noise, notes_of, write_manifest
from scipy.io import savemat

from spiking.datasets import DataError, load
from spiking.datasets.discovery import identify
from spiking.experiments.data.segments import tabulate
from spiking.experiments.settings import make_recipe

NAMES = ["Fz", "Cz", "Pz"]
INFO = mne.create_info(NAMES, 128, "eeg")


def trials_of(folder, *rows):
    manifest = write_manifest(folder, *rows, header="path,subject,event,label,start,stop")
    return notes_of(lambda: list(load(manifest)))


def cell(items):
    found = np.empty(len(items), object)
    for place, item in enumerate(items):
        found[place] = item
    return found


@pytest.mark.parametrize(
    ("mark", "missing", "bad"),
    [
        ("boundary", 0, [(4, 4), (4, 10)]),
        ("boundary", 2, [(4, 4), (8, 10)]),
        ("EDGE boundary", 0, [(4, 4), (4, 10)]),
        ("New Segment/", 0, [(4, 4), (4, 10)]),
    ],
)
def test_a_trial_keeps_only_what_is_known_to_follow_its_event(tmp_path, mark, missing, bad):
    raw = mne.io.RawArray(noise(0, 3, 40) / 1e6, INFO)
    raw.set_annotations(mne.Annotations([10, 14, 25], [0, missing, 0], ["sad", mark, "happy"]))
    raw.save(tmp_path / "a_raw.fif")
    (cut, whole), notes = trials_of(tmp_path, "a_raw.fif,1,*,,0,10")
    assert ([*cut.bad], whole.bad) == (bad, ())
    assert any("cut and joined" in note for note in notes)


def test_no_segment_spans_a_cut(tmp_path):
    raw = mne.io.RawArray(noise(0, 3, 10) / 1e6, INFO)
    raw.set_annotations(mne.Annotations([4], 0, "boundary")).save(tmp_path / "a_raw.fif")
    table = tabulate(trials_of(tmp_path, "a_raw.fif,1,,a,,")[0], make_recipe("tangent"))
    assert table.trials[0].starts == [0, 4, 7]


def test_resampled_epochs_overlap_by_their_events(tmp_path):
    raw = mne.io.RawArray(noise(0, 3, 60, 250) / 1e6, mne.create_info(NAMES, 250, "eeg"))
    events = [[250 * second, 0, 1] for second in (1, 3, 6, 20, 25, 40, 43)]
    epochs = mne.Epochs(raw, np.array(events), None, 0, 4, (0, 0.2), preload=True)
    epochs.resample(128).save(tmp_path / "a-epo.fif")
    table = tabulate(trials_of(tmp_path, "a-epo.fif,1,*,,,")[0], make_recipe("tangent"))
    assert [*table.rows.groupby(table.groups, sort=False).trial.agg(list)] == [
        [0, 1, 2],
        [3],
        [4],
        [5, 6],
    ]


def test_an_eeglab_epoch_is_named_by_its_event_at_time_0(tmp_path):
    inside = [{"cue": -500, "sad": 0}, {"happy": 0, "sad": 900}, {"sad": 0}]
    epoch = np.zeros(3, [(name, object) for name in ("event", "eventtype", "eventlatency")])
    rows = []
    for n, own in enumerate(inside):
        numbers = len(rows) + 1.0 + np.arange(len(own))
        epoch[n] = numbers, cell([*own]), cell([*map(float, own.values())])
        rows += [(name, 256 * n + 129 + 0.128 * ms, n + 1.0) for name, ms in own.items()]
    eeg = {"data": noise(0, 3, 6).reshape(3, 256, 3), "nbchan": 3.0, "pnts": 256.0, "trials": 3.0}
    eeg |= {"srate": 128.0, "xmin": -1.0, "xmax": 127 / 128, "epoch": epoch}
    eeg["event"] = np.array(rows, [(name, object) for name in ("type", "latency", "epoch")])
    eeg["chanlocs"] = np.array([(name,) for name in NAMES], [("labels", object)])
    savemat(tmp_path / "a.set", {"EEG": eeg}, appendmat=False)
    assert [each.label for each in trials_of(tmp_path, "a.set,1,*,,,")[0]] == [
        "sad",
        "happy",
        "sad",
    ]
    assert len(trials_of(tmp_path, "a.set,1,sad,,,")[0]) == 2


@pytest.mark.parametrize("timelocked", [False, True])
def test_fieldtrip_is_read_by_its_own_labels_and_time_axis(tmp_path, timelocked):
    signals, time = noise(0, 6, 4).reshape(2, 3, 512), np.arange(-128, 384) / 128
    data = {"hdr": {"Fs": 512.0, "label": cell(NAMES[::-1])}, "label": cell(NAMES)}
    data |= {"trial": cell([*signals]), "time": cell([time] * 2), "trialinfo": [[7.0], [8.0]]}
    data |= {"trial": signals, "time": time} if timelocked else {}
    savemat(tmp_path / "a.mat", {"data": data})
    (trial,), _ = trials_of(tmp_path, "a.mat,1,8,,0,2")
    assert (trial.channels, trial.sfreq) == ((*NAMES,), 128)
    np.testing.assert_allclose(trial.signal, signals[1, :, 128:384])


@pytest.mark.parametrize("marker_rate", [0, 1000])
def test_xdf_markers_stay_at_their_samples_when_packets_are_lost(tmp_path, marker_rate):
    stamps = np.arange(128 * 100) / 128
    stamps = stamps[(stamps < 20) | (stamps > 50) | (np.arange(len(stamps)) // 6 % 5 > 0)]
    samples = np.column_stack([noise(0, 1, len(stamps) / 128)[0], stamps]) / 1e3
    eeg = "cap", "EEG", 128, NAMES[:2], stamps, samples
    onsets = [10.0, 35.1, 60.0, 90.0]
    write_xdf(tmp_path / "a.xdf", [eeg, ("cues", "Markers", marker_rate, ["m"], onsets, [*"abab"])])
    trials, notes = trials_of(tmp_path, "a.xdf,1,*,,0,2")
    assert [trial.signal[1, 0] for trial in trials] == pytest.approx(onsets, abs=0.06)
    assert any("lost about" in note for note in notes)


def test_an_event_in_another_case_counts_unless_it_is_one_letter(tmp_path):
    raw = mne.io.RawArray(noise(0, 3, 20) / 1e6, INFO)
    raw.set_annotations(mne.Annotations([1, 5, 9, 13], 2, ["REST", "rest", "A", "a"]))
    raw.save(tmp_path / "a_raw.fif")
    trials, notes = trials_of(tmp_path, "a_raw.fif,1,rest,,,", "a_raw.fif,1,a,,,")
    assert [(each.label, each.start) for each in trials] == [("rest", 1), ("rest", 5), ("a", 13)]
    assert any("'REST'" in note for note in notes)


def test_a_labs_own_matlab_files_are_not_deap(tmp_path):
    savemat(tmp_path / "s01.mat", {"data": np.ones((14, 256, 12)), "labels": np.ones((12, 2))})
    assert identify(tmp_path) != "DEAP"


def test_annotations_without_a_signal_are_named(tmp_path):
    edfio.Edf([], annotations=[edfio.EdfAnnotation(0, 30, "Wake")]).write(tmp_path / "stages.edf")
    with pytest.raises(DataError, match=r"stages\.edf holds annotations and no signal"):
        trials_of(tmp_path, "stages.edf,1,,a,,")
