import numpy as np
import pytest
from recording import noise, write_manifest, write_recording
from running import train


@pytest.fixture(scope="module")
def alpha_at_pz(tmp_path_factory):
    folder, rows = tmp_path_factory.mktemp("alpha"), []
    for person in range(3):
        for strength in 0, 20:
            signal = noise([person, strength], seconds=24)
            signal[2] += strength * np.sin(2 * np.pi * 10.3 * np.arange(signal.shape[1]) / 128)
            write_recording(folder / f"{person}-{strength}.fif", signal)
            rows.append(f"{person}-{strength}.fif,{person},{strength}")
    return write_manifest(folder, *rows)


@pytest.mark.parametrize(
    "flags",
    [
        "--model=linear --set=frames=2",
        "--model=tangent --set=seconds=1 --set=edges=4,8,13,30 --normalize=subject",
        "--model=cq --set=seconds=1 --set=widths=8,8,8 --epochs=25 --set=steps=32",
    ],
)
def test_the_electrode_and_band_with_the_effect_stand_out(alpha_at_pz, tmp_path, flags):
    results = train(alpha_at_pz, tmp_path, *flags.split(), "--protocol=subject-holdout")
    for kind, name in ("electrodes", "Pz"), ("bands", "alpha"):
        losses = results["reliance"][kind]
        assert losses.pop(name) > 2 * max(map(abs, losses.values()))
    assert 'alt="Scalp map' in (tmp_path / "report.html").read_text()
