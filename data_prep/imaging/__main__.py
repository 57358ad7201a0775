"""Prepare the imaging cohorts found in a folder: python -m data_prep.imaging DATA --out DIR."""

import argparse
import sys
from pathlib import Path

import qsurv_jax as qs
from data_prep.imaging.phantoms import write_phantoms
from data_prep.imaging.preparation import COHORTS, find_cohorts, prepare


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m data_prep.imaging", description="Prepare imaging cohorts."
    )
    parser.add_argument("data", metavar="DATA", type=Path, help="folder with the scans and clinical files")
    parser.add_argument(
        "--out", metavar="DIR", type=Path, required=True, help="gets a folder for each cohort"
    )
    parser.add_argument("--size", type=int, default=224, help="side of the images in pixels (default: 224)")
    parser.add_argument("--cohort", choices=COHORTS, action="append", help="default: all that are found")
    parser.add_argument("--phantoms", metavar="N", type=int, help="first write N phantoms a cohort into DATA")
    options = parser.parse_args(arguments)

    try:
        if options.phantoms is not None:
            write_phantoms(options.data, patients=options.phantoms, cohorts=options.cohort or COHORTS)
        names = options.cohort or find_cohorts(options.data)
        if not names:
            wanted = "; ".join(f"{rules.clinical_file} for {rules.title}" for rules in COHORTS.values())
            raise qs.InputError(f"{options.data} holds no cohort's clinical file. Add {wanted}.")
    except (qs.InputError, OSError) as error:
        print(error, file=sys.stderr)
        return 1

    status = 0
    for name in names:  # One cohort's failure does not hold up the others.
        try:
            cohort = prepare(name, options.data, options.out, size=options.size)
        except (qs.InputError, OSError) as error:
            print(error, file=sys.stderr)
            status = 1
        else:
            print(f"{cohort.summary}. See {cohort.folder}")
    return status


if __name__ == "__main__":
    sys.exit(main())
