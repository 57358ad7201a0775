"""What `qs.benchmark` adds to the fits that it makes."""

from experiments.bench.rows import Measured, Row, Side
from experiments.bench.setting import Bench


def cell(bench: Bench) -> Measured:
    rows = []
    for name, keywords in (("default", bench.default), ("paper's simulation", bench.simulation)):
        table = bench.simulated()["table"]
        answer = bench.ours("cells:cell", table=table, keywords=keywords, repeats=bench.size(3, 1))
        ours = Side.of("`benchmark`", {"repeats": answer["benchmark"]})
        by_hand = Side.of("`fit_many` and `evaluate`", {"repeats": answer["fit_and_evaluate"]})
        alone = Side.of("`fit_many` alone", {"repeats": answer["fit"]})
        rows.append(Row.slower(f"Cells of the {name} fit, against scored fits", ours, by_hand, 1.1))
        rows.append(Row.slower(f"Cells of the {name} fit, against unscored fits", ours, alone, None))
    return rows, (
        "CPU time for five folds of a simulated table, after compilation. A scored fit encodes its training "
        "rows, trains, and is evaluated at one horizon. The benchmark also checks, hashes and splits the "
        "table, and stores its cells."
    )
