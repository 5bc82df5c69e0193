import pytest
from running import assert_same_run, invoke, train

pytestmark = pytest.mark.usefixtures("no_pictures")


def test_a_runs_own_settings_repeat_it(study, eescn_run, tmp_path, set_threads):
    set_threads(1)
    train(study, tmp_path, "--settings", eescn_run / "run-settings.toml")
    assert_same_run(tmp_path, eescn_run)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_typed_flags_outrank_the_file(study, tmp_path, encoding):
    lines = ['model = "linear"', "seed = 3", 'protocol = "subject-holdout"', "folds = 2"]
    lines += ["[set]", "l2 = 5", "frames = 4", "balance = true", 'without = ["Fz", "Cz"]']
    (file := tmp_path / "settings.toml").write_text("\r\n".join(lines), encoding)
    flags = "--settings", file, "--seed=0", "--set=l2=7"
    settings = train(study, tmp_path, *flags)["settings"]
    assert (settings["model"], settings["seed"], settings["folds"]) == ("linear", 0, 2)
    expected = {"l2": 7, "frames": 4, "balance": True, "without": "Fz,Cz"}
    assert settings["model_settings"].items() >= expected.items()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("model = linear", "is not TOML in UTF-8: Invalid value (at line 1"),
        ("width = 2", "A model's settings go under [set]"),
        ('seed = "1"', "seed must be a whole number"),
        ("test-subjects = [1]", "must be a list of texts"),
        ("format = 2", "upgrade spiking"),
        ("[set]\nframes = 1.5", "a whole number"),
    ],
)
def test_mistakes_are_named(study, tmp_path, text, message):
    (file := tmp_path / "s.toml").write_text(text)
    outcome = invoke("train", study, "--settings", file, "--out", tmp_path / "run")
    assert (outcome.exit_code, message in outcome.stderr) == (2, True)
