"""The times that a calculator shows: those of its table, and those of its curve."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qsurv_jax._base.arrays import Floats, as_times
from qsurv_jax._base.diagnostics import Diagnostic
from qsurv_jax._base.errors import InputError, first_few
from qsurv_jax.calculator.export import Data
from qsurv_jax.models.predictor import Predictor
from qsurv_jax.models.private import RARE, WithheldOutcome, is_private, round_down, round_step, round_times
from qsurv_jax.report.formatting import UNIT_PATTERNS, UNITS_PER_YEAR, TimeUnit, format_count

MAX_TIMES = 6
USUAL_YEARS = (5, 1, 3, 10, 2)
"""In order of preference."""
DEFAULT_COUNT = 3
MAX_TICKS = 6


class Times(NamedTuple):
    """The times of a page, in the data's own unit.

    Attributes:
        shown: Those of the table, the main one first.
        grid: Those of the curve, from zero. They include the others.
        step: Most of those are its multiples.
        last_supported: As in `WithheldOutcome`.
    """

    shown: Floats
    grid: Floats
    step: float
    last_supported: float
    unit: TimeUnit

    @classmethod
    def of(cls, model: Predictor, asked: ArrayLike | None, unit: TimeUnit) -> "Times":
        """The author's times, or else round ones. The curve ends where too few patients were followed."""
        last_supported = WithheldOutcome.of(model.outcome).last_supported
        shown = _usual(model.max_time, last_supported, unit) if asked is None else _checked(model, asked)
        if shown.max() > last_supported:
            finding = f"Fewer than {RARE} patients were followed past time {last_supported:g}."
            Diagnostic("extrapolated-horizon", finding, "Show earlier `times`.").warn()
        grid = round_times(model.max_time, shown)
        step = float(round_times(model.max_time)[1])
        return cls(shown, grid[grid <= max(last_supported, shown.max())], step, last_supported, unit)

    def label(self, time: float) -> str:
        """A time in words. Whole years of days or weeks are given as years."""
        years = time / self._year
        if (
            self._year > 1
            and round(years)
            and abs(years / round(years) - 1) <= 0.001
            and time == self._nearest(years)
        ):
            return format_count(years, "year")
        return self.exact_label(time)

    def exact_label(self, time: float) -> str:
        """A time with all its digits, in the data's own unit."""
        name = self.unit.name
        if not name:
            return f"time {time:,.10g}"
        return f"{time:,.10g} {name.removesuffix('s') if time == 1 and name in UNIT_PATTERNS else name}"

    def data(self) -> Data:
        """What the JavaScript needs for its tables and its axis."""
        end = self.grid[-1]
        scale = self._year if end >= 2 * self._year else 1
        step = round_step(end / scale / (MAX_TICKS + 0.99))
        if self.unit.name == "months" and end >= 24:
            step = 12 * round_step(max(end / 12 / (MAX_TICKS + 0.99), 0.5))
        ticks = step * np.arange(int(end / scale / step + 1e-9) + 1)
        return {
            "times": self.grid.tolist(),
            "shownTimes": [
                {"index": int(self.grid.searchsorted(each)), "label": self.label(each)}
                for each in np.sort(self.shown)
            ],
            "allTimes": [
                {"index": index, "label": self.exact_label(each)}
                for index, each in enumerate(self.grid)
                if index
            ],
            "ticks": [[tick * scale, f"{tick:,.6g}"] for tick in ticks.tolist()],
            "axis": "Years" if scale > 1 else self.unit.name.capitalize() or self.unit.label,
        }

    @property
    def _year(self) -> int:
        """The length of a year, if the unit is too short to read well; else 1."""
        return UNITS_PER_YEAR[self.unit.name] if self.unit.name in ("days", "weeks") else 1

    def _nearest(self, years: float) -> float:
        """The shown time that is nearest to these whole years, so that no two get one label."""
        return float(self.shown[np.argmin(np.abs(self.shown - round(years) * self._year))])


def _usual(max_time: float, last_supported: float, unit: TimeUnit) -> Floats:
    """Whole years if the unit is known and follow-up is of years; otherwise multiples of a round step."""
    grid = round_times(max_time)
    grid = grid[(grid > 0) & (grid <= last_supported)]
    year = 1 if unit.name == "years" else UNITS_PER_YEAR.get(unit.name, 0)
    years = [count * year for count in USUAL_YEARS if count * year in grid][:DEFAULT_COUNT]
    if len(years) > 1:
        return np.sort(np.array(years, float))[::-1]
    step = round_step(last_supported / 6)
    multiples = np.intersect1d(grid, [round_down(count * step, step) for count in range(1, 6)])
    return multiples[::-1][:: 1 + (len(multiples) > 4)] if len(multiples) else grid[-1:]


def _checked(model: Predictor, asked: ArrayLike) -> Floats:
    times = np.array(list(dict.fromkeys(as_times("times", asked).tolist())))
    if not 0 < len(times) <= MAX_TIMES or not times.all():
        raise InputError(
            f"`times` / `--times` must be from 1 to {MAX_TIMES} times after zero; got {asked!r}."
        )
    if times.max() > model.max_time:
        raise InputError(
            f"Follow-up ends at time {model.max_time:g}, so a calculator cannot show time {times.max():g}.",
            "Give `times` / `--times` in the unit of the fit.",
        )
    grid = round_times(model.max_time)
    if is_private(model) and not np.isin(times, grid).all():
        time = times[~np.isin(times, grid)][0]
        nearest = [f"{each:g}" for each in np.sort(grid[np.argsort(np.abs(grid - time))[:2]])]
        raise InputError(
            f"A private model is exact only at its round times, and the nearest to {time:g} are "
            f"{first_few(nearest)}.",
            "Choose among those, or make the calculator from the model as it was before it was saved so.",
        )
    return times
