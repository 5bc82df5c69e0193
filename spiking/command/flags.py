"""The arguments and flags that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

# The groups of flags in the help.
LABELS = "Labels and input"
FOLDS = "Cross-validation"
MODEL = "Model"
STORED = "What is stored"
WHERE = "Where it runs"

Data = Annotated[
    Path,
    Argument(
        metavar="DATA",
        help="A download of DEAP, SEED, SEED-IV, DREAMER, MPED, FACED or Feeling Emotions; a BIDS"
        " folder; or a manifest: a table with the columns path, subject and label.",
    ),
]
Out = Annotated[
    Path | None,
    Option(
        metavar="DIR", help="The run's folder. Default: a new one in runs/.", rich_help_panel=STORED
    ),
]
Target = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="A rating such as valence, or quadrant; or a manifest's column.",
        rich_help_panel=LABELS,
    ),
]
Threshold = Annotated[
    float | None,
    Option(
        metavar="X",
        help="Ratings above it are high. Default: the middle of the set's scale.",
        rich_help_panel=LABELS,
    ),
]
Features = Annotated[
    str | None,
    Option(
        metavar="KIND",
        help="Features that the data set supplies, such as de_LDS.",
        rich_help_panel=LABELS,
    ),
]
PresetName = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="A paper's experiment, such as deap; or ours, faced.",
        rich_help_panel=MODEL,
    ),
]
Assignments = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="KEY=VALUE",
        help="Change a model's setting. May be repeated.",
        rich_help_panel=MODEL,
    ),
]
AsJson = Annotated[bool, Option("--json", metavar="", help="Print JSON instead of a table.")]
Protocol = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="Across people: loso (the default), subject-kfold, subject-stimulus-kfold or"
        " subject-holdout. Within each: trial-kfold, session-out or chronological. The leaky"
        " segment-kfold or segment-kfold-within. deap-20-12, seed-9-6, seed-iv-16-8,"
        " seed-iv-16-8-balanced or mped-21-7.",
        rich_help_panel=FOLDS,
    ),
]
Folds = Annotated[
    int | None,
    Option(
        metavar="K", help="For k-fold; a hold-out tests on 1/K. Default: 5.", rich_help_panel=FOLDS
    ),
]
TestSubjects = Annotated[
    str | None,
    Option(
        metavar="A,B",
        help="For subject-holdout. Default: drawn by the seed.",
        rich_help_panel=FOLDS,
    ),
]
Epochs = Annotated[
    int | None, Option(metavar="N", help="Default: the model's.", rich_help_panel=MODEL)
]
Seed = Annotated[int | None, Option(metavar="N", help="Default: 0.", rich_help_panel=MODEL)]
FoldSeed = Annotated[
    int | None, Option(metavar="N", help="Draws the folds. Default: --seed.", rich_help_panel=FOLDS)
]
Tune = Annotated[
    list[str] | None,
    Option(
        metavar="KEY=A,B,C",
        help="Choose this setting within each fold's training data. May be repeated.",
        rich_help_panel=MODEL,
    ),
]
Device = Annotated[
    str | None,
    Option(metavar="D", help="auto, or such as cuda:0. Default: cpu.", rich_help_panel=WHERE),
]
Backend = Annotated[
    str | None,
    Option(
        metavar="B",
        help="auto (the default), cpu, triton, cupy or reference.",
        rich_help_panel=WHERE,
    ),
]
NoWeights = Annotated[
    bool,
    Option(
        "--no-weights", metavar="", help="Keep no weights for the folds.", rich_help_panel=STORED
    ),
]
Jobs = Annotated[
    int,
    Option(metavar="N", help="Train N folds at a time, on this machine.", rich_help_panel=WHERE),
]
Scheduler = Annotated[
    str | None,
    Option(
        metavar="ADDRESS", help="Train on the workers of a Dask scheduler.", rich_help_panel=WHERE
    ),
]
CheckpointSeconds = Annotated[
    float,
    Option(
        metavar="S",
        help="Save at the first end of an epoch after this long.",
        rich_help_panel=WHERE,
    ),
]
WaitSeconds = Annotated[
    float,
    Option(
        metavar="S",
        help="Stop if the scheduler has no workers for this long.",
        rich_help_panel=WHERE,
    ),
]

NORMALIZE = (
    "train (the default): scale by the training fold. subject: scale each person by their own"
    " unlabelled recordings."
)
