"""Bringing a numeric covariate to the scale of a network, whatever its unit."""

from typing import NamedTuple

import numpy as np

from qsurv_jax._base.arrays import Floats

# Standardised training values stay below the square root of the row count, so this binds only on new rows.
FARTHEST = 1e4
SOFT_LIMIT = 5.0
EXPONENTS = np.arange(-20, 61) / 20
ORDER_STATISTICS, STRIDE = 256, 8


class Power(NamedTuple):
    """A Yeo-Johnson transform of the column, less its median and divided by its spread."""

    median: float
    spread: float
    exponent: float

    def apply(self, values: Floats) -> Floats:
        """Transform values in the column's own unit."""
        return yeo_johnson(standardise(values, self.median, self.spread), self.exponent)


def moments(ordered: Floats) -> tuple[float, float]:
    """Mean and standard deviation. Sorted values make the sums the same for every row order."""
    # Dividing by a power of two is exact, and keeps the squares of 1e300 and 1e-300 in range.
    unit = np.ldexp(1.0, np.frexp(max(-ordered[0], ordered[-1]))[1] - 1)
    shrunk = ordered / unit
    return float(shrunk.mean() * unit), float(max(shrunk.std() * unit, np.finfo(float).tiny))


def typical_range(values: Floats, weight: Floats) -> list[float] | None:
    """The quartiles, or wider quantiles if those coincide, as for a rare exposure; None if nothing varies."""
    present = ~np.isnan(values) & (weight > 0)
    for tail in (0.25, 0.05, 0) if present.any() else ():
        ends = np.quantile(values[present], [tail, 1 - tail], weights=weight[present], method="inverted_cdf")
        if ends[0] < ends[1]:
            return ends.tolist()
    return None


def standardise(values: Floats, centre: float, scale: float) -> Floats:
    """(values - centre) / scale, kept within `FARTHEST`."""
    with np.errstate(over="ignore", invalid="ignore"):  # R's missing value is a signalling NaN.
        result = values / 2  # halves cannot overflow when subtracted
        result -= centre / 2
        result /= scale / 2
    return np.clip(result, -FARTHEST, FARTHEST, out=result)


def soft_clip(values: Floats) -> Floats:
    """Near the identity for ordinary values, increasing everywhere, and never past `SOFT_LIMIT`."""
    return values / np.sqrt(1 + (values / SOFT_LIMIT) ** 2)


def soft_unclip(values: Floats) -> Floats:
    return values / np.sqrt(np.maximum(1 - (values / SOFT_LIMIT) ** 2, 1e-6))


def yeo_johnson(values: Floats, exponent: float | Floats) -> Floats:
    """sign(x) ((1 + |x|)^p - 1) / p, where p is the exponent for x >= 0 and 2 minus it below."""
    power = np.where(values >= 0, exponent, 2 - exponent)
    power[power == 0] = 1e-100  # gives the limit, log(1 + |x|), to rounding
    return np.sign(values) * np.expm1(power * np.log1p(np.abs(values))) / power


def inverse_yeo_johnson(values: Floats, exponent: float) -> Floats:
    """Values that rounding has put past the transform's limit come back large, but finite."""
    power = np.where(values >= 0, exponent, 2 - exponent)
    power[power == 0] = 1e-100
    size = np.log1p(np.maximum(power * np.abs(values), 1e-12 - 1)) / power
    return np.sign(values) * np.expm1(np.minimum(size, np.log1p(FARTHEST)))


def fit_power(ordered: Floats) -> Power:
    """The transform, among `EXPONENTS`, under which the sorted values are likeliest to be normal."""
    count = min(len(ordered), ORDER_STATISTICS)
    sample = ordered[((np.arange(count) + 0.5) * len(ordered) / count).astype(int)]
    low, median, high = (float(sample[count * quarter // 4]) for quarter in (1, 2, 3))
    # A normal's quartiles are 1.349 deviations apart. A column of mostly one value has equal quartiles.
    spread = high / 1.349 - low / 1.349
    if not np.finfo(float).tiny < spread < np.inf:
        spread = moments(ordered)[1]
    sample = standardise(sample, median, spread)
    if np.count_nonzero(np.diff(sample)) < 2:  # two values have no shape to mend
        return Power(median, spread, 1.0)
    log_slope = np.mean(np.sign(sample) * np.log1p(np.abs(sample)))

    def likeliest(exponents: Floats) -> int:
        variance = yeo_johnson(sample, exponents[:, None]).var(axis=1) + np.finfo(float).tiny
        return int(np.argmax((exponents - 1) * log_slope - np.log(variance) / 2))

    # The likelihood is concave, so its peak is within one stride of the best of every few.
    rough = STRIDE * likeliest(EXPONENTS[::STRIDE])
    nearby = EXPONENTS[max(rough - STRIDE + 1, 0) : rough + STRIDE]
    return Power(median, spread, float(nearby[likeliest(nearby)]))
