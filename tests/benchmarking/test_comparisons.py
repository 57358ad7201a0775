"""Ranks, pairs, tables and the diagram, from scores that are set by hand."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import qsurv_jax as qs
from qsurv_jax.benchmarking.results import CELL, BenchmarkResult, Design


def result_of(values, labels="abc", *, own_folds=False):
    """The result whose IBS is `values`, as (data sets, entries, seeds, folds). NaN is a failed cell."""
    rows = [
        (f"d{data}", labels[entry], seed, 0, fold, value)
        for (data, entry, seed, fold), value in np.ndenumerate(values)
    ]
    scores = pd.DataFrame(rows, columns=[*CELL, "ibs"]).assign(concordance=lambda table: -table["ibs"])
    cells = scores[CELL].assign(status=np.where(scores["ibs"].isna(), "failed", "finished"))
    designs = dict.fromkeys(scores["data"], Design(own_folds, 1 / (values.shape[-1] - 1)))
    return BenchmarkResult(scores.dropna(), pd.DataFrame(), pd.DataFrame(), cells, designs)


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def test_ranks_follow_each_direction_with_friedmans_and_nemenyis_tests():
    values = noise(14, 4, 1, 2).round()
    result = result_of(values, "abcd")
    ranks = result.ranks()
    means = values.mean(axis=(2, 3))
    assert_allclose(ranks["mean_rank"].sort_index(), stats.rankdata(means, axis=1).mean(axis=0))
    assert ranks.equals(result.ranks("concordance")) and ranks["mean_rank"].is_monotonic_increasing
    assert ranks.attrs["friedman_p_value"] == pytest.approx(stats.friedmanchisquare(*means.T).pvalue)
    # Demšar (2006) has q = 2.569 for four methods.
    assert ranks.attrs["critical_difference"] == pytest.approx(2.569 * np.sqrt(20 / 84), abs=1e-3)


def test_pairs_have_the_corrected_variance_and_holms_p_values():
    values = noise(1, 3, 2, 5) + np.array([0, 1, 3])[:, None, None]
    table = result_of(values).paired("a")
    for entry in (1, 2):
        differences = (values[0, entry] - values[0, 0]).ravel()
        plain = stats.ttest_1samp(differences, 0)
        widening = np.sqrt(1 + 10 / 4)
        row = table.iloc[entry - 1]
        assert row["p_value"] == pytest.approx(2 * stats.t.sf(plain.statistic / widening, 9))
        assert row["upper"] - row["lower"] == pytest.approx(np.ptp(plain.confidence_interval()) * widening)
        assert row["difference"] == pytest.approx(differences.mean())
    assert_allclose(table["holm_p_value"], table["p_value"] * [1, 2])


def test_refitting_the_same_folds_narrows_no_interval():
    values = noise(1, 3, 1, 5)
    once, thrice = (result_of(values.repeat(seeds, axis=2), own_folds=True).paired("a") for seeds in (1, 3))
    assert_allclose(thrice, once)


def test_failing_on_the_hard_fold_earns_no_better_rank():
    values = np.tile(np.array([0.1, 0.2, 0.3])[:, None, None] + [0, 9, 0], (3, 1, 1, 1))
    values[0, 2, 0, 1] = np.nan
    values[1, 0] = np.nan
    result = result_of(values)
    with pytest.warns(qs.MetricWarning, match="a lacks 3 of 3 on d1, c lacks 1 of 3 on d0.*leave out d1"):
        ranks = result.ranks()
    assert ranks.to_dict("list") == {name: [1, 2, 3] for name in ("mean_rank", "d0", "d2")}
    with pytest.warns(qs.MetricWarning, match="ranked last"):
        assert result.ranks(missing="last")["d1"].to_dict() == {"a": 3, "b": 1, "c": 2}
    with pytest.warns(qs.MetricWarning, match="splits that both have"):
        pairs = result.paired("b")
    assert pairs["splits"].tolist() == [3, 2, 0, 3, 3, 3]
    assert pairs["difference"]["d0", "c"] == pytest.approx(0.1)
    with pytest.warns(qs.MetricWarning):
        assert "c lacks 1 of 3" in result.to_latex()


def test_published_scores_are_matched_by_fold_and_means_are_only_ranked():
    values = noise(1, 3, 1, 4)
    result = result_of(values, own_folds=True)
    by_fold = pd.DataFrame(
        {"data": "d0", "entry": "theirs", "fold": range(5), "ibs": [*values[0, 0, 0] - 5, 99]}
    )
    both = result.with_published(by_fold[::-1])
    assert both.ranks().index[0] == "theirs"
    assert_allclose(both.paired("a").loc["d0", "theirs"][["lower", "upper", "splits"]], [-5, -5, 4])
    with_mean = both.with_published(pd.DataFrame({"data": ["d0"], "entry": "mean", "ibs": 7.0}))
    assert with_mean.ranks()["mean_rank"]["mean"] == 5
    with pytest.warns(qs.MetricWarning, match="cannot be paired"):
        assert "mean" not in with_mean.paired("a").index.get_level_values("entry")
    with pytest.raises(qs.InputError, match="drawn here"):
        result_of(values).with_published(by_fold)


def test_latex_escapes_labels_and_marks_the_best():
    values = np.array([[[[0.1, 0.3]], [[0.5, 0.5]]]])
    lines = result_of(values, ["a_1 & 5%", r"$\x{}"]).to_latex(digits=2).splitlines()
    assert lines[2] == r" & a\_1 \& 5\% & \$\textbackslash{}x\{\} \\"
    assert lines[4] == r"d0 & $\mathbf{0.20} \pm 0.14$ & $0.50 \pm 0.00$ \\"


@pytest.mark.parametrize(("datasets", "bars"), [(8, [[1, 2], [2, 3]]), (2, [[1, 3]]), (30, [])])
def test_the_diagram_joins_the_entries_within_the_critical_difference(datasets, bars):
    values = np.zeros((datasets, 3, 1, 2)) + np.arange(3)[:, None, None]
    ax = result_of(values, ["$a_", "b", "c"]).plot(ax=Figure().subplots())
    ax.figure.draw_without_rendering()
    assert [list(line.get_xdata()) for line in ax.lines if line.get_linewidth() > 3] == bars
