"""The arguments and options that several commands take by name."""

from pathlib import Path
from typing import Annotated

import typer

Table = Annotated[
    Path,
    typer.Argument(
        metavar="FILE", help="A table: text, Excel, Parquet, Stata, SPSS, SAS or R; - for a pipe."
    ),
]
SavedModel = Annotated[Path, typer.Argument(metavar="DIR", help="A saved model.")]
ModelOut = Annotated[Path, typer.Option(metavar="DIR", help="The folder to save the model in.")]
TableOut = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Write here, as .csv, .tsv, .xlsx, .parquet or .feather.")
]
Bootstrap = Annotated[int, typer.Option(metavar="N", min=0, help="Resamples for 95% intervals.")]
