"""Speed beside pycox, scikit-survival and PyTorch, with accuracy beside each time. Use an idle machine."""

import sys
from argparse import ArgumentParser
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import qsurv_jax as qs
from experiments.bench import answers, cells, fits, release, steps
from experiments.bench.record import measure, number, write_tables
from experiments.bench.setting import Bench
from experiments.peers.timing import versions
from experiments.sweep.options import folder, names
from qsurv_jax.benchmarking.cells import VERSION

PARTS = {
    "release": release.release,
    "qsurv": fits.qsurv,
    "process": fits.process,
    "baselines": fits.baselines,
    "sweep": fits.sweep,
    "cell": cells.cell,
    "soden": fits.soden,
    "cohort": fits.cohort,
    "curves": answers.curves,
    "concordance": answers.concordance,
    "scale": answers.scale,
    "resnet": steps.resnet,
    "decoding": steps.decoding,
    "rate": steps.rate,
    "profile": steps.profile,
}


def main(arguments: Sequence[str] | None = None) -> int:
    parser = ArgumentParser(prog="python -m experiments.bench", description=__doc__)
    add = parser.add_argument
    add("--out", type=folder, default=Path("results"), help="the folder for results (default: results)")
    add("--peers", metavar="PYTHON", help="a Python that has experiments/peers/requirements.txt")
    add("--data", type=folder, help="the folder that holds METABRIC's file")
    add("--only", type=names(PARTS), help=f"measure some of {', '.join(PARTS)}, and keep the other results")
    add("--tables-only", action="store_true", help="measure nothing; report the parts already measured")
    add("--quick", action="store_true", help="tiny sizes, to check that the parts run")
    options = parser.parse_args(arguments)
    bench = Bench(options.peers, options.data, options.quick)
    out = options.out / bench.size("bench", "bench-quick")
    try:
        failed = [] if options.tables_only else _measure(bench, out, options.only or list(PARTS))
        rows = write_tables(out, PARTS, quick=bench.quick)
    except OSError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Interrupted. Finished parts are kept; --only measures the others.", file=sys.stderr)
        return 130
    for row in rows:
        if row.target:
            print(f"{row.work}: {number(row.figure)} {row.unit}; target {row.target}; {row.verdict}")
    print(f"Results are in {out}" if rows else "There are no results to write yet.")
    if failed:
        print(f"Some parts failed. Try them again with --only {','.join(failed)}", file=sys.stderr)
    return int(bool(failed))


def _measure(bench: Bench, out: Path, chosen: Sequence[str]) -> list[str]:
    """Measure the chosen parts, and return those that failed."""
    out.mkdir(parents=True, exist_ok=True)
    software, failed = _software(bench), []
    for index, name in enumerate(chosen, start=1):
        print(f"[{index}/{len(chosen)}] {name}", file=sys.stderr)
        try:
            measure(out, name, partial(PARTS[name], bench), software)
        except (ChildProcessError, qs.InputError) as error:
            print(f"{name} failed: {error}", file=sys.stderr)
            failed.append(name)
    return failed


def _software(bench: Bench) -> str:
    found = {f"qsurv-jax {VERSION}": versions(["jax", "flax", "optax", "diffrax", "numpy"])}
    if bench.peers is not None:
        found["Peers"] = bench.peer(
            "timing:versions", packages=["torch", "pycox", "scikit-survival", "numpy"]
        )
    return ". ".join(
        f"{side}: {', '.join(map(' '.join, answer['versions'].items()))}" for side, answer in found.items()
    )


if __name__ == "__main__":
    sys.exit(main())
