"""The event-time laws of the paper's simulations, each conditional on one covariate `x`.

Every method broadcasts `x` against its second argument. `inverse` undoes the cumulative hazard, so it
turns standard exponential draws into event times.
"""

from collections.abc import Hashable
from typing import Protocol

import numpy as np
from numpy.polynomial.laguerre import laggauss
from numpy.polynomial.polynomial import polyval
from scipy import special

from qsurv_jax._base.arrays import Floats


class Distribution(Hashable, Protocol):
    def hazard(self, x: Floats, t: Floats) -> Floats: ...
    def cumulative_hazard(self, x: Floats, t: Floats) -> Floats: ...
    def inverse(self, x: Floats, level: Floats) -> Floats: ...


def _positive(x: Floats, *coefficients: float) -> Floats:
    return np.exp(polyval(x, coefficients))


class Weibull:
    def shape_and_scale(self, x: Floats) -> tuple[Floats, Floats]:
        return _positive(x, 0.3, 0.2, -0.1, 0.05), _positive(x, 2.0, 0.3, -0.2, 0.1)

    def hazard(self, x: Floats, t: Floats) -> Floats:
        shape, scale = self.shape_and_scale(x)
        return shape / scale * (t / scale) ** (shape - 1)

    def cumulative_hazard(self, x: Floats, t: Floats) -> Floats:
        shape, scale = self.shape_and_scale(x)
        return (t / scale) ** shape

    def inverse(self, x: Floats, level: Floats) -> Floats:
        shape, scale = self.shape_and_scale(x)
        return scale * level ** (1 / shape)


class Exponential(Weibull):
    def shape_and_scale(self, x: Floats) -> tuple[Floats, Floats]:
        return np.ones_like(x), 1 / _positive(x, -1.0, 0.5, -0.3, 0.15)


class Crossing(Weibull):
    def shape_and_scale(self, x: Floats) -> tuple[Floats, Floats]:
        return 1 + x, np.ones_like(x)


class Gamma:
    TAIL = 100.0  # in rate * time; SciPy's survival function underflows near 700

    def shape_and_rate(self, x: Floats) -> tuple[Floats, Floats]:
        return _positive(x, 1.8, 0.3, -0.1, 0.05), _positive(x, 0.3, -0.4, 0.15, -0.05)

    def hazard(self, x: Floats, t: Floats) -> Floats:
        shape, rate = self.shape_and_rate(x)
        return rate * self._standard(shape, rate * t)[0]

    def cumulative_hazard(self, x: Floats, t: Floats) -> Floats:
        shape, rate = self.shape_and_rate(x)
        return self._standard(shape, rate * t)[1]

    def inverse(self, x: Floats, level: Floats) -> Floats:
        shape, rate = self.shape_and_rate(x)
        return special.gammainccinv(shape, np.exp(-level)) / rate

    def _standard(self, shape: Floats, z: Floats) -> tuple[Floats, Floats]:
        """Hazard and cumulative hazard at rate one."""
        shape = np.broadcast_to(shape, z.shape)
        log_density = special.xlogy(shape - 1, z) - z - special.gammaln(shape)
        cumulative = -np.log(special.gammaincc(shape, np.minimum(z, self.TAIL)))
        early, late = z < shape, z > self.TAIL
        cumulative[early] = -np.log1p(-special.gammainc(shape[early], z[early]))
        hazard = np.exp(log_density + cumulative)
        # Survival over density is the integral of (1 + u / z)^(shape - 1) exp(-u), which cannot underflow.
        nodes, weights = laggauss(8)
        ratio = (1 + nodes / z[late, None]) ** (shape[late, None] - 1) @ weights
        hazard[late], cumulative[late] = 1 / ratio, -log_density[late] - np.log(ratio)
        return hazard, cumulative


class Gompertz:
    GROWTH = 0.05

    def initial_hazard(self, x: Floats) -> Floats:
        return _positive(x, -2.0, 0.4, -0.2, 0.1)

    def hazard(self, x: Floats, t: Floats) -> Floats:
        return self.initial_hazard(x) * np.exp(self.GROWTH * t)

    def cumulative_hazard(self, x: Floats, t: Floats) -> Floats:
        return self.initial_hazard(x) * np.expm1(self.GROWTH * t) / self.GROWTH

    def inverse(self, x: Floats, level: Floats) -> Floats:
        return np.log1p(self.GROWTH * level / self.initial_hazard(x)) / self.GROWTH


class LogNormal:
    def mu_and_sigma(self, x: Floats) -> tuple[Floats, Floats]:
        return np.asarray(polyval(x, (1.5, 0.8, -0.4, 0.2))), _positive(x, -0.1, 0.25, -0.10, 0.03)

    def hazard(self, x: Floats, t: Floats) -> Floats:
        mu, sigma = self.mu_and_sigma(x)
        # The scaled complementary error function is survival over density with the exponentials cancelled.
        ratio = np.sqrt(np.pi / 2) * special.erfcx((np.log(t) - mu) / (sigma * np.sqrt(2)))
        return np.where(t > 0, 1 / (ratio * sigma * t), 0.0)

    def cumulative_hazard(self, x: Floats, t: Floats) -> Floats:
        mu, sigma = self.mu_and_sigma(x)
        return -special.log_ndtr((mu - np.log(t)) / sigma)

    def inverse(self, x: Floats, level: Floats) -> Floats:
        mu, sigma = self.mu_and_sigma(x)
        return np.exp(mu - sigma * special.ndtri_exp(-level))


class LogLogistic:
    def shape_and_scale(self, x: Floats) -> tuple[Floats, Floats]:
        return _positive(x, 1.0, 0.3, -0.1, 0.05), _positive(x, 1.2, 0.4, -0.15, 0.08)

    def hazard(self, x: Floats, t: Floats) -> Floats:
        shape, scale = self.shape_and_scale(x)
        return np.where(t > 0, shape * special.expit(shape * np.log(t / scale)) / t, 0.0)

    def cumulative_hazard(self, x: Floats, t: Floats) -> Floats:
        shape, scale = self.shape_and_scale(x)
        return np.logaddexp(0, shape * np.log(t / scale))

    def inverse(self, x: Floats, level: Floats) -> Floats:
        shape, scale = self.shape_and_scale(x)
        return scale * np.expm1(level) ** (1 / shape)


class Oscillating:
    def hazard(self, x: Floats, t: Floats) -> Floats:
        return 1 + 0.8 * (1 - 2 * x) * np.sin(4 * t)

    def cumulative_hazard(self, x: Floats, t: Floats) -> Floats:
        return t + 0.4 * (1 - 2 * x) * np.sin(2 * t) ** 2

    def inverse(self, x: Floats, level: Floats) -> Floats:
        low, high = level / 1.8, level / 0.2  # the hazard stays between 0.2 and 1.8
        for _ in range(56):
            middle = (low + high) / 2
            short = self.cumulative_hazard(x, middle) < level
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return high
