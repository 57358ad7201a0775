"""Write the paper's tabular cohorts as CSV files."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import qsurv_jax as qs
from data_prep.tabular import COHORTS, load_cohort


def main(arguments: Sequence[str] | None = None) -> int:
    """Write every cohort that can be had; the exit status is 1 if any could not."""
    parser = argparse.ArgumentParser(prog="python -m data_prep.tabular", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"{', '.join(COHORTS)} (default: all)")
    parser.add_argument("--data", type=Path, metavar="DIR", help="folder with the publishers' files")
    parser.add_argument(
        "--out", type=Path, default=Path("results/cohorts"), metavar="DIR", help="default: %(default)s"
    )
    options = parser.parse_args(arguments)
    # Four of the outputs share a name with a publisher's file, which they would replace or hide.
    if options.data:
        data = options.data.expanduser()
        if options.out.expanduser().resolve() in (data.resolve(), (data / "tabular").resolve()):
            parser.error("--out would overwrite the publishers' files in --data; choose another folder")

    status = 0
    for name in options.names or COHORTS:
        path = options.out / f"{name}.csv"
        try:
            table = load_cohort(name, options.data)
            with qs.atomic_path(path) as draft:
                table.to_csv(draft, index=False)
        except (qs.InputError, OSError, ImportError) as error:
            print(f"Error: {error}", file=sys.stderr)
            status = 1
        else:
            print(f"{path}: {len(table)} rows, {table['event'].sum()} events, time in {COHORTS[name].unit}")
    return status


if __name__ == "__main__":
    sys.exit(main())
