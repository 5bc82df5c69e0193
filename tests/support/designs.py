"""Studies without any class effect, in which time can give the class away."""

import numpy as np
import pandas as pd

from spiking.datasets.trial import Features, Trial
from spiking.experiments.data.segments import tabulate
from spiking.experiments.settings import make_recipe

TRIALS, SESSIONS, CHANNELS = 16, 2, ("Fz", "Cz", "Pz", "Oz")
ORDERS = {
    "random": lambda rng: rng.permutation([*"ab"] * (TRIALS // 2)),
    "pairs": lambda rng: rng.permutation([*"ab"] * (TRIALS // 4)).repeat(2),
    "two blocks": lambda rng: rng.permutation([*"ab"]).repeat(TRIALS // 2),
    "a then b": lambda rng: np.repeat([*"ab"], TRIALS // 2),
    "abba": lambda rng: np.repeat([*"abba"], TRIALS // 4),
}


def drifting(seed, order, people=6, overlap=False, grouped=False, stimuli=False):
    """A file for each session. Each electrode wanders, and all people tire and recover alike.

    With `overlap`, neighbouring pairs of trials share their samples. If `grouped`, each run of one
    class is a group.
    """
    rng, trials, clock = np.random.default_rng(seed), [], np.linspace(-1, 1, TRIALS)[:, None, None]
    shared = clock * rng.normal(size=4) + clock**2 * rng.normal(0, 2, 4)
    for person in map(str, range(people)):
        for session in map(str, range(SESSIONS)):
            labels = ORDERS[order](rng)
            noise = rng.normal(0, 0.5, (TRIALS, 1, 4))
            if overlap:
                noise = noise[::2].repeat(2, axis=0) + 0.01 * noise
            values = shared + rng.normal(0, 0.4, (TRIALS, 1, 4)).cumsum(axis=0) + noise
            runs = (pd.Series(labels) != pd.Series(labels).shift()).cumsum()
            for n, label in enumerate(labels):
                start = 100 * (n - n % 2 * overlap) + n
                features = Features(kind="", bands=["x"], window_seconds=1, values=values[n, None])
                trials.append(
                    Trial(
                        subject=person,
                        session=session,
                        index=n,
                        label=str(label),
                        stimulus=f"{label}{(labels[:n] == label).sum()}" if stimuli else None,
                        group=f"{session}-{runs[n]}" if grouped else None,
                        channels=CHANNELS,
                        sfreq=0,
                        signal=np.empty((4, 0)),
                        features=features,
                        _span=(f"{person}-{session}", start, start + 50),
                    )
                )
    return tabulate(trials, make_recipe("linear", ["frames=1", "frame_seconds=1"]))
