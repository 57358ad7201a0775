"""What a benchmark gives: its scores, and the comparisons of its entries that follow from them."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Literal, NamedTuple, Self, TypedDict, Unpack

import numpy as np
import pandas as pd

from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import InputError, MetricWarning, check_choice, first_few, whole_number
from qsurv_jax.benchmarking import inference
from qsurv_jax.benchmarking.latex import latex_table
from qsurv_jax.benchmarking.truth import ERRORS
from qsurv_jax.evaluation.metric_table import METRICS
from qsurv_jax.io.encoding.cohort import as_frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SPLIT = ["seed", "repeat", "fold"]
CELL = ["data", "entry", *SPLIT]
PLACE = ["cause", "horizon"]
"""Where a cell has several rows of scores, these tell them apart."""
NOT_SCORES = [*CELL, *PLACE, "time"]
RANK_DECIMALS = 12
"""Means that agree to this many places are tied."""


class Design(NamedTuple):
    """How a data set was split.

    Attributes:
        has_own_folds: Whether all seeds have the same splits.
        test_to_training: The ratio of test to training subjects; 0 if the splits share no rows.
    """

    has_own_folds: bool
    test_to_training: float


class Choice(TypedDict, total=False):
    """Which scores are compared, and how; see `BenchmarkResult`."""

    better: Literal["higher", "lower"]
    cause: Hashable
    horizon: Hashable


class Comparison(NamedTuple):
    """One score of every entry.

    Attributes:
        by_data: For each data set, a column for each entry, and a row for each split, cause and horizon that
            some entry has a score for. NaN is a gap.
        notes: Sentences on what is left out.
    """

    metric: str
    higher: bool
    by_data: dict[str, pd.DataFrame]
    notes: list[str]


@dataclass(frozen=True, eq=False, repr=False)
class BenchmarkResult:
    """The scores of a benchmark, and ways to compare its entries.

    Each comparison takes a `metric`: a column of `scores`, by default `ibs`, or `concordance` if some data
    set has no `ibs`. For a score of your own, say whether `better="higher"` or `"lower"`. Several causes or
    horizons are averaged, unless `cause=` or `horizon=` picks one.

    Entries are only ever compared on the same splits. Whatever a gap leaves out is named in a
    `MetricWarning`, and in the table's `attrs["notes"]`.

    Attributes:
        scores: A row for each finished `data`, `entry`, `seed`, `repeat` and `fold`, and for each `cause` and
            `horizon` if there are several; then the horizon's `time`, and a column for each score.
        predictions: A row for each test `row` of each cell, by its label in the table's index, with a column
            for each score of your own that gives a value a row.
        trials: The trials of each tuned cell, the chosen one first.
        cells: Every planned cell: its `status` (`finished`, `failed` or `missing`), the `seconds` of the call
            that fitted it with compilation, how many that call fitted `side_by_side`, and any `error` with
            its `traceback`.
    """

    scores: pd.DataFrame
    predictions: pd.DataFrame
    trials: pd.DataFrame
    cells: pd.DataFrame
    _designs: Mapping[str, Design]
    _published: pd.DataFrame = field(default_factory=pd.DataFrame)
    """Rows like those of `scores`. `is_mean` marks a data set's mean, which stands for every split."""

    def __repr__(self) -> str:
        counts = ", ".join(
            f"{count} {status}" for status, count in self.cells["status"].value_counts().items()
        )
        return f"<Benchmark of {len(self._entries)} entries on {len(self._designs)} data set(s): {counts}>"

    @property
    def failures(self) -> pd.DataFrame:
        """The cells that failed, each with its `error` and `traceback`."""
        failed = self.cells[self.cells["status"] == "failed"]
        return failed[[*CELL, "error", "traceback"]].reset_index(drop=True)

    def with_published(self, table: pd.DataFrame) -> Self:
        """The result with further entries, whose scores were computed elsewhere on the same data.

        Args:
            table: The columns `data` and `entry`, and any of the scores. With `fold`, and `repeat` if need
                be, they are matched to a table's own folds. Without, each is a data set's mean, which can be
                ranked but not paired. Other data sets and folds are passed over.

        Returns:
            A result whose comparisons include them. Its `scores` are still those that were computed here.
        """
        table = as_frame(table, "table")
        metrics = [name for name in table.columns if name in self._metrics]
        if not {"data", "entry"} <= set(table.columns) or not metrics:
            raise InputError(
                f"Published scores need `data`, `entry` and one of {first_few(self._metrics, 30)}."
            )
        keys = [name for name in ("data", *SPLIT, *PLACE) if name in table and name in self.scores]
        table = table[["entry", *keys, *metrics]].astype({"data": str, "entry": str})
        table = table[table["data"].isin(list(self._designs))]
        for label in sorted(set(table["entry"]) & set(self._entries)):
            raise InputError(f"There is already an entry called {label!r}. Rename the published one.")
        if table.duplicated(["entry", *keys]).any():
            raise InputError(f"Some published scores have the same entry and {', '.join(keys)}. Add `fold`.")
        places = self.scores[[name for name in NOT_SCORES[:-1] if name in self.scores and name != "entry"]]
        if "fold" in keys:
            self._check_published_folds(table)
        matched = (
            places.drop_duplicates().astype(object).merge(table.astype(dict.fromkeys(keys, object)), on=keys)
        )
        if matched.empty:
            raise InputError(f"No published score is of these data and folds: {first_few(self._designs)}.")
        matched["is_mean"] = "fold" not in keys
        return replace(self, _published=pd.concat([self._published, matched], ignore_index=True))

    def means(self, metric: str | None = None, **choice: Unpack[Choice]) -> pd.DataFrame:
        """Each entry's mean score on each data set, over the splits that all entries with a score there have.

        Returns:
            A row for each entry and a column for each data set, with NaN where the entry has no score.
        """
        comparison = self._comparison(metric, {"better": "lower", **choice})
        return _noted(_means(comparison), comparison.notes)

    def ranks(
        self,
        metric: str | None = None,
        *,
        missing: Literal["drop", "last"] = "drop",
        level: float = 0.95,
        **choice: Unpack[Choice],
    ) -> pd.DataFrame:
        """Rank the entries on each data set by their mean score. The best is 1, and ties share a rank.

        Args:
            missing: `drop` leaves out for all entries the splits that one lacks, and the data sets on which
                one has nothing; an entry with no score anywhere is itself left out. `last` keeps everything,
                and ranks an entry last wherever it lacks a split.
            level: That of the critical difference.

        Returns:
            A row for each entry, the best first: its `mean_rank`, and its rank on each data set. `attrs` has
            `friedman_p_value` and Nemenyi's `critical_difference`, which count each data set once.
        """
        check_choice("`missing`", missing, ("drop", "last"))
        _check_level(level)
        comparison = self._comparison(metric, choice)
        ranks = _ranks(comparison, missing)
        if ranks.empty:
            raise InputError(f"No data set has scores of all entries. {' '.join(comparison.notes)}")
        table = pd.concat([ranks.mean(axis=1).rename("mean_rank"), ranks], axis=1)
        table = table.iloc[np.argsort(table.iloc[:, 0].to_numpy(), kind="stable")]
        table.attrs = {
            "metric": comparison.metric,
            "level": level,
            "friedman_p_value": inference.friedman_p_value(ranks.to_numpy().T),
            "critical_difference": inference.critical_difference(len(ranks), len(ranks.columns), level),
        }
        return _noted(table, comparison.notes)

    def paired(
        self, label: str, metric: str | None = None, *, level: float = 0.95, **choice: Unpack[Choice]
    ) -> pd.DataFrame:
        """Each other entry's score minus that of `label`, on each data set, over the splits that both have.

        Intervals and p-values are Nadeau and Bengio's, which allow for the training rows that folds share.
        Seeds that refit a table's own folds are averaged first, since they test no new rows.

        Returns:
            A row for each `data` and `entry`: the mean `difference` with `lower` and `upper`, its `p_value`,
            `holm_p_value`, which is adjusted for all the table's tests, and the number of `splits`. Each
            interval holds by itself, and is not adjusted.
        """
        check_choice("entry", str(label), self._entries)
        _check_level(level)
        label = str(label)
        comparison = self._comparison(metric, {"better": "lower", **choice})
        only_means = set(self._published.query("is_mean")["entry"]) if len(self._published) else set()
        if label in only_means:
            raise InputError(f"{label!r} has only published means, so nothing can be paired with it.")
        if only_means:
            comparison.notes.append(f"Published means cannot be paired: {first_few(sorted(only_means))}.")
        rows = []
        for data, scores in comparison.by_data.items():
            design = self._designs[data]
            for entry in (each for each in self._entries if each != label and each not in only_means):
                differences = (scores[entry] - scores[label]).dropna()
                by_split = differences.groupby(SPLIT[design.has_own_folds :], sort=False).mean().to_numpy()
                test = inference.corrected_t_test(by_split, design.test_to_training, level)
                rows.append((data, entry, *test, len(by_split)))
        table = pd.DataFrame(rows, columns=["data", "entry", *inference.MeanDifference._fields, "splits"])
        table.insert(6, "holm_p_value", inference.holm(table["p_value"].to_numpy(float)))
        if gaps := _gaps(comparison):
            comparison.notes.append(f"Each pair is compared on the splits that both have. {gaps}")
        if (table["splits"] == 1).any():
            comparison.notes.append("One split gives no interval. Use more `seeds` or `folds`.")
        table.attrs["metric"] = comparison.metric
        return _noted(table.set_index(["data", "entry"]), comparison.notes)

    def to_latex(self, metric: str | None = None, *, digits: int = 3, **choice: Unpack[Choice]) -> str:
        """The `means` as a LaTeX table, with a row for each data set. It needs the package `booktabs`.

        Returns:
            A `tabular` of means and standard deviations over the splits, with each row's best in bold, and
            then the mean ranks. What a gap leaves out is said in its last lines.
        """
        digits = whole_number("digits", digits, 0, 17)
        comparison = self._comparison(metric, choice)
        deviations = {
            data: _shared_rows(scores).groupby(SPLIT, sort=False).mean().std()
            for data, scores in comparison.by_data.items()
        }
        spread = pd.DataFrame(deviations, index=self._entries)
        if len(self._published):
            spread.loc[self._published.query("is_mean")["entry"].unique()] = np.nan
        mean_ranks = _ranks(comparison, "drop").mean(axis=1)
        means = _noted(_means(comparison._replace(notes=[])), comparison.notes)
        return latex_table(means, spread, mean_ranks, comparison.notes, comparison.higher, digits)

    def plot(
        self,
        metric: str | None = None,
        *,
        missing: Literal["drop", "last"] = "drop",
        level: float = 0.95,
        ax: "Axes | None" = None,
        **choice: Unpack[Choice],
    ) -> "Axes":
        """Draw the critical-difference diagram of `ranks`: bars join the entries that cannot be told apart.

        Returns:
            The axes: `ax`, or those of a new pyplot figure.

        References:
            Demšar (2006), Statistical comparisons of classifiers over multiple data sets. JMLR 7.
        """
        from qsurv_jax.benchmarking.diagram import critical_difference_diagram  # Matplotlib is slow to load.

        return critical_difference_diagram(self.ranks(metric, missing=missing, level=level, **choice), ax)

    @property
    def _entries(self) -> list[str]:
        return list(dict.fromkeys([*self.cells["entry"], *self._published.get("entry", [])]))

    @property
    def _metrics(self) -> list[str]:
        return [name for name in self.scores.columns if name not in NOT_SCORES]

    def _check_published_folds(self, table: pd.DataFrame) -> None:
        for data in table["data"].unique():
            if not self._designs[data].has_own_folds:
                raise InputError(
                    f"The folds of {data!r} were drawn here, so they are not the published ones. Give the "
                    "table its own `folds`, or give published means with no `fold`."
                )
        repeats = self.cells[self.cells["data"].isin(table["data"])].groupby(["data", "fold"])["repeat"]
        if "repeat" not in table and (repeats.nunique() > 1).any():
            raise InputError("Several repeats have folds of the same name. Add the column `repeat`, from 0.")

    def _comparison(self, metric: str | None, choice: Choice) -> Comparison:
        for name in choice:
            check_choice("keyword", name, Choice.__annotations__)
        if self.scores.empty:
            raise InputError("No cell is finished, so there is nothing to compare. See `failures`.")
        if metric is None:
            has_ibs = "ibs" in self.scores and self.scores.groupby("data")["ibs"].count().all()
            metric = "ibs" if has_ibs else "concordance"
        check_choice("score", metric, self._metrics)
        rows = (
            pd.concat([self.scores, self._published], ignore_index=True)
            if len(self._published)
            else self.scores
        )
        for name, value in choice.items():
            if name in PLACE:
                check_choice(name, value, rows[name].dropna().unique().tolist() if name in rows else [])
                rows = rows[rows[name] == value]

        rows = rows[np.isfinite(rows[metric].astype(float))]
        index = [name for name in (*SPLIT, *PLACE) if name in rows]
        by_data = {}
        for data in self._designs:
            of_data = rows[rows["data"] == data].astype(dict.fromkeys(index, str))
            if of_data["entry"].isin(self.cells["entry"]).any():
                table = of_data.pivot(index=index, columns="entry", values=metric)
                by_data[data] = table.reindex(columns=self._entries).astype(float)
        if not by_data:
            raise InputError(f"No cell has a value of {metric!r}. Choose another score.")
        return Comparison(metric, _is_higher_better(metric, choice), by_data, self._unscored(metric, by_data))

    def _unscored(self, metric: str, by_data: Mapping[str, pd.DataFrame]) -> list[str]:
        """A sentence on the data sets and splits for which no entry has the score, if there are any."""
        lacking = []
        for data, planned in self.cells.drop_duplicates(["data", *SPLIT]).groupby("data", sort=False):
            scored = by_data[data].groupby(SPLIT).ngroups if data in by_data else 0
            if scored < len(planned):
                lacking.append(f"{len(planned) - scored} of {len(planned)} splits of {data}")
        return [f"No entry has {metric} on {first_few(lacking)}."] if lacking else []


def _is_higher_better(metric: str, choice: Choice) -> bool:
    known = METRICS[metric].better if metric in METRICS else "lower" if metric in ERRORS else None
    better = choice.get("better", known)
    if better is None:
        raise InputError(f"Say which way {metric!r} is better, with `better='higher'` or `better='lower'`.")
    check_choice("`better`", better, ("higher", "lower"))
    return better == "higher"


def _check_level(level: float) -> None:
    if not 0 < level < 1:
        raise InputError(f"`level` must be between 0 and 1, as in 0.95, not {level!r}.")


def _shared_rows(scores: pd.DataFrame) -> pd.DataFrame:
    """The entries that have any score, on the rows that all of them have."""
    return scores.dropna(axis=1, how="all").dropna()


def _gaps(comparison: Comparison) -> str:
    """A sentence on the scores that some entries lack and others have; empty if there are none."""
    lacking = pd.DataFrame({data: scores.isna().sum() for data, scores in comparison.by_data.items()})
    sizes = pd.Series({data: len(scores) for data, scores in comparison.by_data.items()})
    gaps = []
    for entry, counts in lacking.iterrows():
        if counts.equals(sizes):
            gaps.append(f"{entry} has none")
        else:
            gaps += [f"{entry} lacks {n} of {sizes[data]} on {data}" for data, n in counts.items() if n]
    return f"Scores are missing: {first_few(gaps, 8)}." if gaps else ""


def _means(comparison: Comparison) -> pd.DataFrame:
    """The means as (entries, data sets). It adds to the comparison's notes."""
    if gaps := _gaps(comparison):
        comparison.notes.append(f"{gaps} Means are over the splits that the entries with scores share.")
    means = {
        data: _shared_rows(scores).mean().reindex(scores.columns)
        for data, scores in comparison.by_data.items()
    }
    return pd.DataFrame(means).rename_axis(index="entry", columns="data")


def _ranks(comparison: Comparison, missing: str) -> pd.DataFrame:
    """The ranks as (entries, data sets). It adds to the comparison's notes."""
    if missing == "last":
        if gaps := _gaps(comparison):
            comparison.notes.append(f"{gaps} An entry is ranked last wherever it lacks one.")
        means = pd.DataFrame({data: each.mean(skipna=False) for data, each in comparison.by_data.items()})
    else:
        means = _means(comparison)
        absent = means.index[means.isna().all(axis=1)]
        means = means.drop(index=absent)
        incomplete = means.columns[means.isna().any()]
        means = means.drop(columns=incomplete)
        if len(absent) or len(incomplete):
            comparison.notes.append(f"The ranks leave out {first_few([*absent, *incomplete], 8)}.")
    return means.round(RANK_DECIMALS).rank(ascending=not comparison.higher, na_option="bottom")


def _noted(table: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """The table with its notes, which are also warned of."""
    if notes:
        Diagnostic("incomplete-comparison", " ".join(notes), category=MetricWarning).warn()
    table.attrs["notes"] = notes
    return table
