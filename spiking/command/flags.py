"""The arguments and flags that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Data = Annotated[
    Path,
    Argument(
        metavar="DATA",
        help="A download of DEAP, SEED, SEED-IV, DREAMER, MPED, FACED or Feeling Emotions; a BIDS"
        " folder; or a manifest: a table with the columns path, subject and label.",
    ),
]
Out = Annotated[
    Path | None, Option(metavar="DIR", help="The run's folder. Default: a new one in runs/.")
]
Target = Annotated[
    str | None,
    Option(metavar="NAME", help="A rating such as valence, or quadrant; or a manifest's column."),
]
Threshold = Annotated[
    float | None,
    Option(metavar="X", help="Ratings above it are high. Default: the middle of the set's scale."),
]
Features = Annotated[
    str | None, Option(metavar="KIND", help="Features that the data set supplies, such as de_LDS.")
]
PresetName = Annotated[
    str | None, Option(metavar="NAME", help="A paper's experiment, such as deap; or ours, faced.")
]
Assignments = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Change a model's setting. May be repeated."),
]
AsJson = Annotated[bool, Option("--json", help="Print JSON instead of a table.")]
Protocol = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="Across people: loso (the default), subject-kfold, subject-stimulus-kfold or"
        " subject-holdout. Within each: trial-kfold, session-out or chronological. The leaky"
        " segment-kfold or segment-kfold-within. deap-20-12, seed-9-6, seed-iv-16-8,"
        " seed-iv-16-8-balanced or mped-21-7.",
    ),
]
Folds = Annotated[
    int | None, Option(metavar="K", help="For k-fold; a hold-out tests on 1/K. Default: 5.")
]
TestSubjects = Annotated[
    str | None, Option(metavar="A,B", help="For subject-holdout. Default: drawn by the seed.")
]
Epochs = Annotated[int | None, Option(metavar="N", help="Default: the model's.")]
Seed = Annotated[int | None, Option(metavar="N", help="Default: 0.")]
FoldSeed = Annotated[int | None, Option(metavar="N", help="Draws the folds. Default: --seed.")]
Tune = Annotated[
    list[str] | None,
    Option(
        metavar="KEY=A,B,C",
        help="Choose this setting within each fold's training data. May be repeated.",
    ),
]
Device = Annotated[str | None, Option(metavar="D", help="auto, or such as cuda:0. Default: cpu.")]
Backend = Annotated[
    str | None, Option(metavar="B", help="auto (the default), cpu, triton, cupy or reference.")
]
NoWeights = Annotated[bool, Option("--no-weights", help="Keep no weights for the folds.")]
Jobs = Annotated[int, Option(metavar="N", help="Train N folds at a time, on this machine.")]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Train on the workers of a Dask scheduler.")
]
CheckpointSeconds = Annotated[
    float, Option(metavar="S", help="Save at the first end of an epoch after this long.")
]
WaitSeconds = Annotated[
    float, Option(metavar="S", help="Stop if the scheduler has no workers for this long.")
]

NORMALIZE = (
    "train (the default): scale by the training fold. subject: scale each person by their own"
    " unlabelled recordings."
)
