"""The questions that every fitted model answers about a table, given its hazard for each row."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from qsurv_jax._base import diagnostics
from qsurv_jax._base.arrays import Floats, as_times
from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import InputError, MetricWarning, check_choice, check_limit, first_few
from qsurv_jax._jax.forks import refuse_forked_worker
from qsurv_jax.core.outcome import Outcome
from qsurv_jax.core.piecewise import CURVES, PiecewiseHazard, all_causes
from qsurv_jax.core.weights import Weighting
from qsurv_jax.io.encoding.cohort import as_frame
from qsurv_jax.io.encoding.groups import UNSEEN
from qsurv_jax.io.encoding.keywords import Where
from qsurv_jax.io.encoding.selection import parse_where
from qsurv_jax.io.tables.cells import find_columns
from qsurv_jax.models import private
from qsurv_jax.models.schema import Schema

NEGLIGIBLE_GAP = 0.02
"""Before the first entry, a gap of this fraction of follow-up is the luck of who entered first."""


@dataclass(frozen=True, eq=False, repr=False)
class Predictor(ABC):
    """What `fit` and `fit_reference` both return: a model that gives curves and scores for a table's rows.

    Curves are NumPy arrays in the caller's order of times and the data's own unit. Past `max_time` the hazard
    stays at its last value. `given` is one time or one a row, and makes a curve conditional on no event up to
    it. With competing risks, survival is freedom from every cause. With recurrent events the hazard is their
    rate, and survival is freedom from the terminal causes.

    Attributes:
        outcome: Of the rows that were fitted.
        max_time: The largest time among those rows.
    """

    uses_jax: ClassVar[bool] = True

    schema: Schema
    outcome: Outcome
    max_time: float

    @abstractmethod
    def piecewise(self, frame: pd.DataFrame) -> Iterator[PiecewiseHazard]:
        """The hazard of successive blocks of rows, in time scaled by `max_time`."""

    def linear_predictor(self, frame: pd.DataFrame, cause: Hashable = None) -> Floats:
        """A risk score on the scale of a log hazard ratio, which needs no stratum or cluster.

        Returns:
            An array (rows,).
        """
        raise InputError(f"A {type(self).__name__} has no linear predictor.")

    @property
    def features(self) -> tuple[Hashable, ...]:
        """The covariate columns that predictions need."""
        return self.schema.encoder.features

    @property
    def causes(self) -> tuple[Hashable, ...]:
        """The competing causes, in the order of `incidence`; empty if there is one kind of event."""
        return self.schema.columns.causes or ()

    @property
    def image(self) -> Hashable | None:
        """The column of images that predictions need, if any."""
        image = None if self.schema.inputs is None else self.schema.inputs.image
        return None if image is None else image.column

    @property
    def inputs(self) -> Hashable | None:
        """The column of images or other arrays that predictions need, if any; or a tuple of several."""
        names = tuple(self.schema.input_groups)
        return names if len(names) > 1 else next(iter(names), None)

    @property
    def recalibration(self) -> pd.DataFrame | None:
        """How far the last `recalibrate` moved the model; None if there was none.

        There is a row for each cause. It has the new rows' `observed` events, those `expected` beforehand,
        and their ratio `observed_expected`; and the calibration `slope` that the model had there, whether or
        not it was refitted. Each of the last two has 95% limits, in columns that end `_lower` and `_upper`.
        """
        rows = self.schema.recalibration
        index = pd.Index(self.causes or ["event"], name="cause")
        return pd.DataFrame(rows, index, dtype=float) if rows else None

    @property
    def frailty_variance(self) -> float | pd.Series | None:
        """The variance of the gamma frailty, by cause if there are several; None if there is no frailty."""
        if self._frailty_estimates is None:
            return None
        variances = self._frailty_estimates[0]
        return pd.Series(variances, self.causes) if self.causes else float(variances[0])

    @property
    def frailties(self) -> pd.Series | pd.DataFrame | None:
        """Each cluster's factor on the hazard, with a column for each of any causes; None with no frailty."""
        clusters = self.schema.clusters
        if self._frailty_estimates is None or clusters is None:
            return None
        index = pd.Index(clusters.labels, name=clusters.columns[0])
        table = pd.DataFrame(self._frailty_estimates[1], index, self.causes or ["frailty"])
        return table if self.causes else table["frailty"]

    def summary(self) -> str:
        """What the fit read.

        Returns:
            Lines of text on the rows, the events, the outcome's coding, and what was done with each
            covariate. One sentence stands for each block of covariates.
        """
        schema = self.schema
        verb = "Recalibrated to" if schema.recalibration else "Fitted on"
        events = private.event_count(self.outcome)
        lines = [f"{verb} {len(self.outcome):,} rows with {events:,} events.", schema.reading]
        if (strata := schema.strata or schema.site) is not None:
            names = first_few(list(map(repr, strata.columns)))
            several = f"Each of the {len(strata):,} strata of {names} has its own baseline hazard."
            one = f"The baseline hazard is that of the stratum {strata.labels[0]!r} of {names}."
            lines.append(several if len(strata) > 1 else one)
        if schema.clusters is not None and self._frailty_estimates is not None:
            count = f"{len(schema.clusters):,} " if len(schema.clusters) else ""  # A private model has none.
            name = schema.clusters.columns[0]
            variance = " and ".join(f"{each:.3g}" for each in self._frailty_estimates[0])
            lines.append(f"The {count}clusters of {name!r} have a gamma frailty of variance {variance}.")
        if schema.inputs is not None:
            lines.append(schema.inputs.summary())
        return "\n".join(lines + schema.encoder.summary())

    def describe(self) -> pd.DataFrame:
        """What was done with each covariate.

        Returns:
            A row for each column: its `type`, how many values were `missing`, and the `action` taken.
        """
        return self.schema.encoder.describe()

    def was_fitted_on(self, frame: pd.DataFrame) -> NDArray[np.bool_]:
        """Which rows have the covariates and outcome of a training or validation row.

        Returns:
            A mask of the frame's rows.
        """
        if private.is_private(self):
            raise private.withheld("`was_fitted_on`")
        schema = self.schema
        chosen = schema.chosen(frame)
        rows = chosen.frame
        hashes = schema.fingerprints_of(rows, schema.columns.read(rows))
        seen = np.zeros(len(chosen.mask), bool)
        seen[chosen.mask] = np.isin(hashes, schema.fingerprints)
        return seen

    def survival(self, frame: pd.DataFrame, times: ArrayLike, *, given: ArrayLike | None = None) -> Floats:
        """The chance of no event by each time.

        Returns:
            An array (rows, times).
        """
        return self._curve("survival", frame, times, given)

    def cumulative_hazard(
        self, frame: pd.DataFrame, times: ArrayLike, *, given: ArrayLike | None = None, cause: Hashable = None
    ) -> Floats:
        """The integral of `hazard` up to each time: for recurrent events, the count expected while alive.

        Returns:
            An array (rows, times).
        """
        return self._curve("cumulative_hazard", frame, times, given, cause)

    def hazard(self, frame: pd.DataFrame, times: ArrayLike, *, cause: Hashable = None) -> Floats:
        """Events per unit of time among those still at risk: of one cause, or by default of any.

        Returns:
            An array (rows, times).
        """
        return self._curve("hazard", frame, times, cause=cause)

    def incidence(self, frame: pd.DataFrame, times: ArrayLike, *, given: ArrayLike | None = None) -> Floats:
        """The chance of each cause by each time. With survival they sum to one.

        Returns:
            An array (rows, causes, times).
        """
        return self._curve("incidence", frame, times, given)

    def mean_count(
        self, frame: pd.DataFrame, times: ArrayLike, *, given: ArrayLike | None = None, cause: Hashable = None
    ) -> Floats:
        """The mean number of recurrent events by each time, allowing for the terminal causes that end them.

        With `given`, it is of the events after that time, among those who are alive then.

        Returns:
            An array (rows, times).
        """
        return self._curve("mean_count", frame, times, given, cause)

    def quantile(self, frame: pd.DataFrame, probability: float, *, given: ArrayLike | None = None) -> Floats:
        """The time at which each row's chance of an event reaches `probability`.

        Returns:
            An array (rows,), with infinity where that does not happen by `max_time`.
        """
        if np.ndim(probability) or not 0 < as_times("probability", probability)[0] < 1:
            raise InputError(f"`probability` must be one number between 0 and 1; got {probability!r}.")
        kind = self.schema.kind
        kind.check_curve("quantile")
        since = self._given(frame, given)

        def answer(hazard: PiecewiseHazard, rows: slice) -> Floats:
            return hazard.of_causes(kind.terminal_causes).quantile(probability, since(rows))

        return self.max_time * gather(self, frame, answer)

    def median(self, frame: pd.DataFrame, *, given: ArrayLike | None = None) -> Floats:
        """The time at which each row's survival falls to one half.

        Returns:
            An array (rows,), with infinity where that does not happen by `max_time`. `rmst` is always finite.
        """
        return self.quantile(frame, 0.5, given=given)

    def rmst(self, frame: pd.DataFrame, horizon: float) -> Floats:
        """The restricted mean survival time: the area under the survival curve up to `horizon`.

        Returns:
            An array (rows,).
        """
        if np.ndim(horizon):
            raise InputError(f"`horizon` must be one time; got {horizon!r}.")
        end = as_times("horizon", horizon)[0] / self.max_time
        kind = self.schema.kind
        kind.check_curve("rmst")
        self._warn_if_before_entry(0)
        return self.max_time * gather(
            self, frame, lambda hazard, _: hazard.of_causes(kind.terminal_causes).rmst(end)
        )

    def along_path(self, frame: pd.DataFrame, times: ArrayLike, curve: str = "survival") -> Floats:
        """A curve for each subject, as their covariates change from one start/stop row to the next.

        Each row holds from its `entry` until the subject's next, and the last holds on. The curve is
        conditional on no event before the first entry.

        Args:
            frame: Start/stop rows, with the `entry` and `subject` columns of the fit.
            curve: `survival`, `hazard`, `cumulative_hazard`, `incidence` or `mean_count`. For recurrent
                events, `survival` is of the terminal causes, and the others count recurrences.

        Returns:
            An array shaped like that curve's, with a row for each subject in order of first appearance.
        """
        check_choice("curve", curve, CURVES)
        self.schema.kind.check_curve(curve)
        frame = as_frame(frame)
        at = self._times(frame, times)
        entry, subject = self.schema.columns.read_intervals(frame)
        if self.schema.columns.entry is None:
            raise InputError("A path needs start/stop rows, but this model was fitted without `entry=`.")
        self._warn_if_before_entry(entry.min(initial=self.max_time))
        order = np.lexsort((entry, subject))
        return self._along_sorted_rows(
            curve, frame.iloc[order], entry[order] / self.max_time, subject[order], at
        )

    def evaluate(
        self,
        frame: pd.DataFrame,
        *,
        horizons: ArrayLike | None = None,
        bootstrap: int = 0,
        seed: int = 0,
        weighting: Weighting | None = None,
        protocol: Literal["default", "paper"] = "default",
        where: Where | None = None,
        censoring: Literal["kaplan-meier", "cox"] = "kaplan-meier",
        along_path: bool = False,
    ) -> pd.DataFrame:
        """The scores on `frame`: a row for each horizon, and with competing risks for each cause.

        Censoring weights come from `frame`. A score that rests on too few subjects is NaN, and a
        `MetricWarning` says why. On start/stop rows, each subject is predicted from their first row alone.

        Args:
            frame: Rows with outcomes. Use rows that the model was not fitted on.
            horizons: The times to score at, which label the rows. By default `full`, the last time at which
                both the fit and `frame` have enough at risk, and `q1` and `q2`, quartiles of the exit times.
            bootstrap: The number of resamples for 95% intervals, in `_lower` and `_upper` columns.
            seed: For the resamples.
            weighting: What the weights in `frame` are, `counts` or `sampling`; by default as in the fit.
            protocol: `paper` gives the paper's scores, which suit only a random split of one cohort:
                its horizons, and capped censoring weights from the fitted rows.
            where: The rows to score, as for `fit`; "" for all. By default the fit's filter, as far as `frame`
                has its columns. Rows that are left out unasked are counted in a warning.
            censoring: `cox` takes the censoring weights from a Cox model of censoring on this model's
                covariates. Use it if who is lost to follow-up depends on them; a warning says when it does.
            along_path: Score the curves that follow each subject's start/stop rows. They use values measured
                after the start, so the scores are not those of a forecast, and a warning says so.

        Returns:
            The `time`; `concordance`, `harrell_c`, `ibs` and `ibll` up to it; `auc`, `brier`,
            `scaled_brier`, `observed_expected`, `calibration_slope` and `ici` at it; and the p-value
            `d_calibration`, which is of the whole follow-up. For `bounds` and `recurrent` outcomes, only the
            scores that hold for them: `concordance`, `observed_expected`, `log_likelihood` and `count_error`.
        """
        from qsurv_jax.evaluation.scores import Request, evaluate  # That package builds on this one.

        request = Request(horizons, protocol, bootstrap, seed, censoring, along_path)
        model = with_where(with_weighting(self, weighting), frame, where)
        chosen = model.schema.chosen(frame)
        if chosen.notes and (where is None or chosen.dropped):
            finding = f"Only some rows are scored, by the rules of the fit. {' '.join(chosen.notes)}"
            Diagnostic("rows-not-scored", finding).warn()
        model._warn_if_frailties_saw(chosen.frame)
        return evaluate(model, chosen.frame, request)

    @property
    def _frailty_estimates(self) -> tuple[Floats, Floats] | None:
        """Each cause's variance, and each cluster's factors as (clusters, causes); None with no frailty."""
        return None

    def _warn_if_frailties_saw(self, frame: pd.DataFrame) -> None:
        """Warn if most of these rows' own outcomes went into the frailties that they are predicted with."""
        schema = self.schema
        if not schema.clusters or self._frailty_estimates is None or not self._frailty_estimates[0].any():
            return
        is_known = schema.cluster_codes(frame) != UNSEEN
        if is_known.any() and (is_known & self.was_fitted_on(frame)).mean() > 0.5:
            Diagnostic(
                "own-frailty",
                "These rows were fitted, so each cluster's frailty rests on the very outcomes that are "
                "scored. That flatters the scores, and by much if the clusters are small.",
                f"Score other rows, or leave out the column {schema.clusters.columns[0]!r}.",
                MetricWarning,
            ).warn()

    def _curve(
        self,
        name: str,
        frame: pd.DataFrame,
        times: ArrayLike,
        given: ArrayLike | None = None,
        cause: Hashable = None,
    ) -> Floats:
        kind = self.schema.kind
        kind.check_curve(name)
        at = self._times(frame, times)
        number = cause_number(self, cause)
        if name == "hazard":
            self._warn_if_before_entry(at.min(initial=1) * self.max_time)
            return (
                gather(self, frame, lambda hazard, _: hazard.curve(name, kind, at, None, number), len(at))
                / self.max_time
            )
        since = self._given(frame, given)
        shape = (kind.causes, len(at)) if name == "incidence" else (len(at),)
        return gather(
            self, frame, lambda hazard, rows: hazard.curve(name, kind, at, since(rows), number), *shape
        )

    def _along_sorted_rows(
        self, name: str, frame: pd.DataFrame, entry: Floats, subject: NDArray[np.int64], at: Floats
    ) -> Floats:
        """`along_path`, for rows in order of subject and entry, in scaled time. It sums each row's part."""
        kind = self.schema.kind
        is_first = np.diff(subject, prepend=-1) > 0
        exit_ = np.where(np.roll(is_first, -1), np.inf, np.roll(entry, -1))

        def part(hazard: PiecewiseHazard, rows: slice) -> Floats:
            start, stop = entry[None, rows], exit_[None, rows]
            if name == "hazard":
                holds = (at <= stop) & ((at > start) | (is_first[rows] & (at == start)))
                return hazard.curve(name, kind, at) * holds / self.max_time
            if name == "survival":
                return all_causes(
                    hazard.of_causes(kind.terminal_causes).cumulative_hazard(np.minimum(at, stop), start)
                )
            return hazard.curve(name, kind, np.minimum(at, stop), start)

        parts = gather(self, frame, part, *((kind.causes, len(at)) if name == "incidence" else (len(at),)))
        if name in ("incidence", "mean_count"):
            # Reaching a row takes surviving the subject's earlier ones.
            ends = np.where(np.isinf(exit_), entry, exit_)
            before = np.roll(hazard_between(self, frame, entry, ends, kind.terminal_causes), 1)
            parts = (parts.T * np.exp(-pd.Series(before).groupby(subject).cumsum().to_numpy())).T
        total = np.add.reduceat(parts, np.flatnonzero(is_first), axis=0)
        return np.exp(-total) if name == "survival" else total

    def _times(self, frame: pd.DataFrame, times: ArrayLike) -> Floats:
        """The times, checked and scaled, as (times, 1)."""
        rows = len(as_frame(frame))
        values = as_times("times", times)
        check_limit("query times", len(values), "The request", "Ask for fewer times.")
        check_limit("predicted values", len(values) * rows, "The request", "Ask in parts.")
        return values[:, None] / self.max_time

    def _given(self, frame: pd.DataFrame, given: ArrayLike | None) -> Callable[[slice], Floats | None]:
        """A function from a block's rows to their `given` times, checked and scaled."""
        if given is None:
            self._warn_if_before_entry(0)
            return lambda rows: None
        values = as_times("given", given)[None] / self.max_time
        self._warn_if_before_entry(values.min(initial=1) * self.max_time)
        count = len(as_frame(frame))
        if values.size not in (1, count):
            raise InputError(f"`given` must be one time, or one for each of {count} rows; got {values.size}.")
        return lambda rows: values if values.size == 1 else values[:, rows]

    def _warn_if_before_entry(self, earliest: float) -> None:
        """Warn if an answer depends on the hazard from `earliest`, when nobody in the fit was yet at risk."""
        if self.schema.columns.entry is None:
            return
        first_entry = private.first_entry(self.outcome)
        if first_entry - earliest > NEGLIGIBLE_GAP * self.max_time:
            Diagnostic(
                "before-entry",
                f"Nobody in the fit entered before time {first_entry:g}, so the hazard until then is a "
                f"guess, and this answer depends on it from time {earliest:g}.",
                "Ask about later times, and for curves and medians give the time up to which each subject is "
                "known to be event-free, such as their age now, with `given=` / `--given`.",
            ).warn()


def gather(
    model: Predictor, frame: pd.DataFrame, answer: Callable[[PiecewiseHazard, slice], Floats], *shape: int
) -> Floats:
    """An array (rows, *shape) of the answers for each block of rows, which have their axes in reverse."""
    frame = as_frame(frame)
    if model.uses_jax:
        refuse_forked_worker()
    values = np.empty((len(frame), *shape))
    start = 0
    for hazard in model.piecewise(frame) if len(frame) else ():
        rows = slice(start, start + len(hazard))
        values[rows] = answer(hazard, rows).T
        start = rows.stop
    return values


def hazard_between(
    model: Predictor, frame: pd.DataFrame, start: Floats, stop: Floats, causes: Sequence[int] | None = None
) -> Floats:
    """Each row's cumulative hazard over its own interval of scaled time: of some causes, or of all."""

    def gained(hazard: PiecewiseHazard, rows: slice) -> Floats:
        chosen = hazard if causes is None else hazard.of_causes(causes)
        return all_causes(chosen.cumulative_hazard(stop[None, rows], start[None, rows]))[0]

    return gather(model, frame, gained)


@contextmanager
def entry_allowed_for() -> Iterator[None]:
    """A context for the library's own questions, whose answers it uses only where rows are at risk."""
    with diagnostics.collect("before-entry", "past-follow-up", "between-steps"):
        yield


def with_weighting(model: Predictor, weighting: Weighting | None) -> Predictor:
    """The model, reading the weights of the rows that it is given in this way."""
    if weighting is None:
        return model
    return replace(
        model, schema=replace(model.schema, columns=replace(model.schema.columns, weighting=weighting))
    )


def with_where(model: Predictor, frame: pd.DataFrame, where: Where | None) -> Predictor:
    """The model, choosing the frame's rows by this filter in place of the fit's."""
    if where is None:
        return model
    conditions = parse_where(where)
    find_columns(as_frame(frame), dict.fromkeys(condition.column for condition in conditions))
    columns = replace(model.schema.columns, where=conditions)
    return replace(model, schema=replace(model.schema, columns=columns))


def cause_number(model: Predictor, cause: Hashable) -> int | None:
    """The cause's code in an `Outcome`."""
    if cause is None:
        return None
    if not model.causes:
        raise InputError("`cause` needs a model of competing risks, fitted with `causes=`.")
    names = [str(known) for known in model.causes]
    check_choice("cause", str(cause), names)
    return names.index(str(cause)) + 1
