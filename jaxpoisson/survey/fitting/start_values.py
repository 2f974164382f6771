"""Start values for the optimiser, and the scaling of its steps, worked out from the data."""

from collections.abc import Iterator, Mapping
from copy import copy
from math import ceil

import numpy as np

from jaxpoisson.arrays import block_diagonal
from jaxpoisson.inference.pairs.ordering import PairOrdering
from jaxpoisson.kernels import Kernel
from jaxpoisson.parameters import Domain
from jaxpoisson.survey.fitting.parameter_map import ParameterMap

# Each further start is a factor on the kernel's scales, the nugget, and the nugget of any second
# Gaussian field. The last two starts are tried only if the model has such a second field.
_OTHER_STARTS = ((4.0, 0.6, 0.6), (0.3, 0.02, 0.02), (1.0, 0.05, 0.9), (2.0, 0.9, 0.05))
_GLM_STEPS = 30  # the most Newton steps of the Poisson regression
_SAMPLE = 50_000  # this many pairs are enough for a rough correlation


class StartFinder:
    """A start finder computes start values for any counts at one set of sites.

    Args:
        parameters: The model's parameters.
        ordering: The pairs of sites, with their distances and time lags.
        given: Start values from the user, by name.
        trust_scales: Whether the kernel's scales came from the user, and so are kept if they are
            from 1/2 to 50 times the values that the data suggest.

    Attributes:
        typical_distance: The lower quartile of the pairs' positive distances, or else 1.
        typical_lag: The lower quartile of the pairs' positive time lags, or else 1.
    """

    def __init__(
        self,
        parameters: ParameterMap,
        ordering: PairOrdering,
        given: Mapping[str, float],
        trust_scales: bool,
    ) -> None:
        both = sorted(set(given) & set(parameters.fixed))
        if both:
            raise ValueError(f"{both[0]!r} is in both fixed= and start=; keep one of the two.")
        self.parameters, self.given, self.trust_scales = parameters, given, trust_scales
        sample = slice(None, None, ceil(len(ordering.pairs) / _SAMPLE))
        lags = ordering.distance[sample], ordering.time_lag[sample]
        # The closer pairs say the most about the correlation.
        typical = [_quantile(lag[lag > 0], 0.25) if lag.any() else 1.0 for lag in lags]
        self.typical_distance, self.typical_lag = typical
        apart = lags[0] / typical[0] + lags[1] / typical[1]
        close = apart <= _quantile(apart, 0.5)
        self._i, self._j = ordering.pairs.i[sample][close], ordering.pairs.j[sample][close]

    def __call__(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return `(origin, axes, mean)` for counts that are given in the order of the sites.

        `origin` is the start, on the unconstrained scale. Its coefficients come from a Poisson
        regression that ignores dependence, and its scales from the correlation of close pairs,
        unless the user gave values. The optimiser moves z in `origin + axes @ z`, and the square
        matrix `axes` makes the curvature in z about 1. `mean` is the regression's mean count at
        each site.
        """
        model, n = self.parameters.model, len(counts)
        designs = [predictor.by_site(n) for predictor in model.predictors]
        trials = dict(zip(self.parameters.leaves, designs, strict=True)).get("trials_")
        log_trials = 0 if trials is None else np.log(trials[1])
        log_mean = poisson_regression(designs[0][0], designs[0][1] + log_trials, counts)
        mean = np.exp(log_mean)
        if trials is not None:  # the rate is the odds
            log_mean = log_mean - log_trials - np.log1p(-np.minimum(mean / trials[1], 0.95))
        rough = model.template.start_values(counts, mean, overdispersion(counts, mean))
        guesses = dict(rough.values)
        targets = [log_mean + rough.shift] + [
            guesses.get(a, np.mean(getattr(model.template, a)))
            for a in model.template.regressors.values()
        ]
        coefficients = np.concatenate(
            [basis @ (t - offset) / n for (basis, offset), t in zip(designs, targets, strict=True)]
        )
        k = len(coefficients)
        if self.given:
            to_named = self.parameters.to_named[:k, :k]
            named = zip(self.parameters.free[:k], to_named @ coefficients, strict=True)
            coefficients = np.linalg.solve(to_named, [self.given.get(*item) for item in named])

        values = self._field_values(counts, mean) | guesses | dict(self.given)
        domains = {name: self.parameters.domains[name] for name in self.parameters.free[k:]}
        rest = [domain.unconstrain(values[name]) for name, domain in domains.items()]

        basis, weight = designs[0][0], mean / (1 + rough.spread * mean)
        information = 2 * _information(basis, weight, 1e-3) / n
        steps = [1.5] * (k - len(basis)) + [2.0 if d.closed else 4.0 for d in domains.values()]
        axes = block_diagonal(np.linalg.inv(np.linalg.cholesky(information)).T, np.diag(steps))
        return np.concatenate([coefficients, rest]), axes, mean

    def others(self, counts: np.ndarray) -> Iterator[np.ndarray]:
        """Yield other unconstrained starts, from which a search may reach another local maximum.

        They vary the scales and nuggets of the default start, and ignore the user's start values.
        If the user gave any, or gave a kernel, the default start itself comes first.
        """
        plain = copy(self)
        plain.given, plain.trust_scales = {}, False
        origin, found = plain(counts)[0], self.parameters.of_field
        if self.given or self.trust_scales:
            yield origin
        free = [(k, found[name]) for k, name in enumerate(self.parameters.free) if name in found]
        scales = [k for k, p in free if isinstance(p.owner, Kernel) and p.domain == Domain()]
        nuggets = [k for k, p in free if p.attribute.endswith("nugget")]
        second = len(self.parameters.model.template.gaussian_nuggets()) > 1
        for stretch, *values in _OTHER_STARTS[: None if second else 2]:
            other = origin.copy()
            other[scales] += np.log(stretch)
            for k in nuggets:
                value = values[self.parameters.free[k] != "nugget"]
                other[k] = self.parameters.model.domains[k].unconstrain(value)
            if not np.array_equal(other, origin):
                yield other

    def _field_values(self, counts: np.ndarray, mean: np.ndarray) -> dict[str, float]:
        """Return start values of the field's parameters by name, with scales that suit the data.

        `mean` has the counts' fitted means. Each free scale is set so that its kernel has, at the
        lower quartile of the pairs' distances or time lags, the correlation seen in close pairs. If
        there are several scales in space, or in time, the second is then tripled, the third
        multiplied by 9, and so on. A user's scale is kept if it is from 1/2 to 50 times the value
        that gives that correlation. Other parameters keep the field's own values.
        """
        level = self._kernel_level(counts, mean)
        values, replaced = {}, {False: 0, True: 0}
        for name, parameter in self.parameters.of_field.items():
            values[name] = float(parameter.value)
            if name in self.parameters.fixed or not isinstance(parameter.owner, Kernel):
                continue
            practical_range = parameter.owner.practical_range_of(
                parameter.attribute, level, precise=False
            )
            if not practical_range or not np.isfinite(practical_range):
                continue
            stretch = (
                self.typical_lag if parameter.temporal else self.typical_distance
            ) / practical_range
            # A scale far from the data's lies on a plateau, from which no optimiser gets away.
            if not (self.trust_scales and 0.02 < stretch < 2):
                values[name] *= stretch * 3 ** replaced[parameter.temporal]
                replaced[parameter.temporal] += 1
        return values

    def _kernel_level(self, counts: np.ndarray, mean: np.ndarray) -> float:
        """Return a moment estimate of the kernel's value at close pairs, clipped to [0.25, 0.9].

        Let r be the correlation of the Pearson residuals over the closer half of the pairs. With m
        the average of the fitted means `mean`, the estimate k solves

            r = (1 − 1/√(1 + 4m)) ((1 − nugget) k)².
        """
        residual = (counts - mean) / np.sqrt(mean + 1e-3 * mean.mean())
        correlation = np.mean(residual[self._i] * residual[self._j]) / (
            np.mean(residual**2) + 1e-12
        )
        attenuation = 1 - 1 / np.sqrt(1 + 4 * mean.mean())  # roughly the counts' correlation / ρ²
        nugget = float(self.parameters.model.template.nugget)
        level = np.sqrt(max(correlation, 0) / attenuation) / max(1 - nugget, 0.1)
        return float(np.clip(level, 0.25, 0.9))


def overdispersion(counts: np.ndarray, mean: np.ndarray) -> float:
    """Return a moment estimate of s in Var(count) = mean + s · mean², which may be negative.

    It is Σ w ((count − mean)² − mean) / Σ w mean², with the weights w = 1 / (1 + mean / m)² for the
    average m of the means.
    """
    weight = 1 / (1 + mean / mean.mean()) ** 2
    return float(weight @ ((counts - mean) ** 2 - mean) / (weight @ mean**2))


def _quantile(values: np.ndarray, share: float) -> float:
    """Return the order statistic at position ⌊share · n⌋ of n values, for 0 ≤ share < 1."""
    place = int(share * len(values))
    return float(np.partition(values, place)[place])


def _information(basis: np.ndarray, weights: np.ndarray, ridge: float) -> np.ndarray:
    """Return the information of a weighted regression on the rows of `basis`, made invertible.

    `ridge` times the sum of the weights is added to the diagonal. That is needed where a level has
    only zeros, and where the columns of two penalised terms span the same curves.
    """
    return (basis * weights) @ basis.T + ridge * weights.sum() * np.eye(len(basis))


def poisson_regression(
    basis: np.ndarray, offset: np.ndarray, counts: np.ndarray, tolerance: float = 1e-2
) -> np.ndarray:
    """Return the fitted log means of a Poisson regression that ignores dependence.

    The model is log mean = offset + βᵀ basis. `basis` has the shape (coefficients, n), and its rows
    must be orthogonal with squared length n. Newton steps are shortened so that no log mean rises
    by more than 2. They stop once gᵀ H⁻¹ g is below `tolerance`, for the score g and the
    information H, or after 30 steps.
    """
    n = len(counts)
    top = offset.max()
    level = np.log(counts.mean() / np.exp(offset - top).mean()) - top
    log_mean = offset + (basis.sum(axis=1) * level / n) @ basis
    if not np.abs(log_mean).max() < 600:
        raise ValueError(
            "the fixed coefficients or the exposures put a rate beyond the range of floating-point "
            "numbers. Check their units."
        )
    for _ in range(_GLM_STEPS):
        mean = np.exp(log_mean)
        gradient = basis @ (counts - mean)
        step = np.linalg.solve(_information(basis, mean, 1e-9), gradient)
        if step @ gradient < tolerance:
            break
        change = step @ basis
        log_mean = log_mean + change / max(1.0, change.max() / 2)
    return log_mean
