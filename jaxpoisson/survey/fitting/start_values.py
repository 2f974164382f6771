"""Start values, and the optimiser's step sizes, from the data. This runs on the host."""

from collections.abc import Iterator, Mapping
from copy import copy
from math import ceil

import numpy as np

from jaxpoisson.arrays import block_diagonal
from jaxpoisson.inference.pairs.ordering import PairOrdering
from jaxpoisson.kernels import Kernel
from jaxpoisson.parameters import Domain
from jaxpoisson.survey.fitting.parameter_map import ParameterMap

# A factor on the scales, the nugget, and that of any second Gaussian field. The last are for that.
_OTHER_STARTS = ((4.0, 0.6, 0.6), (0.3, 0.02, 0.02), (1.0, 0.05, 0.9), (2.0, 0.9, 0.05))
_GLM_STEPS = 30
_SAMPLE = 50_000  # pairs that are enough for a rough correlation


class StartFinder:
    """Finds a start for any counts at one set of sites.

    Args:
        naming: The model's parameters.
        arranger: Its pairs.
        given: Start values from the user.
        trust_scales: Whether the kernel's own scales came from the user.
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
        """The origin and axes of a `SearchSettings`, and the rough mean count at each site."""
        model, n = self.parameters.model, len(counts)
        designs = [predictor.by_site(n) for predictor in model.predictors]
        log_mean = poisson_regression(*designs[0], counts)
        mean = np.exp(log_mean)
        rough = model.template.start_values(counts, mean, excess_spread(counts, mean))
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
        information = 2 * (basis * (weight + 1e-3 * weight.mean())) @ basis.T / n
        steps = [1.5] * (k - len(basis)) + [2.0 if d.closed else 4.0 for d in domains.values()]
        axes = block_diagonal(np.linalg.inv(np.linalg.cholesky(information)).T, np.diag(steps))
        return np.concatenate([coefficients, rest]), axes, mean

    def others(self, counts: np.ndarray) -> Iterator[np.ndarray]:
        """Origins from which a search may reach another peak. They ignore the user's start."""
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
        """The field's own values, with scales set to give the correlation seen in close pairs."""
        level = self._kernel_level(counts, mean)
        values, replaced = {}, {False: 0, True: 0}
        for name, parameter in self.parameters.of_field.items():
            values[name] = float(parameter.value)
            if name in self.parameters.fixed or not isinstance(parameter.owner, Kernel):
                continue
            reach = parameter.owner.practical_range_of(parameter.attribute, level, precise=False)
            if not reach or not np.isfinite(reach):
                continue
            stretch = (self.typical_lag if parameter.temporal else self.typical_distance) / reach
            # A scale far from the data's lies on a plateau, from which no optimiser gets away.
            if not (self.trust_scales and 0.02 < stretch < 2):
                values[name] *= stretch * 3 ** replaced[parameter.temporal]
                replaced[parameter.temporal] += 1
        return values

    def _kernel_level(self, counts: np.ndarray, mean: np.ndarray) -> float:
        residual = (counts - mean) / np.sqrt(mean + 1e-3 * mean.mean())
        correlation = np.mean(residual[self._i] * residual[self._j]) / (
            np.mean(residual**2) + 1e-12
        )
        shared = 1 - 1 / np.sqrt(1 + 4 * mean.mean())  # about the count correlation over ρ²
        nugget = float(self.parameters.model.template.nugget)
        level = np.sqrt(max(correlation, 0) / shared) / max(1 - nugget, 0.1)
        return float(np.clip(level, 0.25, 0.9))


def excess_spread(counts: np.ndarray, mean: np.ndarray) -> float:
    """The s for which the counts have about the variance mean + s · mean²."""
    weight = 1 / (1 + mean / mean.mean()) ** 2
    return float(weight @ ((counts - mean) ** 2 - mean) / (weight @ mean**2))


def _quantile(values: np.ndarray, share: float) -> float:
    place = int(share * len(values))
    return float(np.partition(values, place)[place])


def poisson_regression(
    basis: np.ndarray, offset: np.ndarray, counts: np.ndarray, tolerance: float = 1e-2
) -> np.ndarray:
    """The log mean of a regression that ignores dependence, by damped Newton steps."""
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
        information = (basis * (mean + 1e-9 * mean.mean())) @ basis.T
        step = np.linalg.solve(information, gradient)
        if step @ gradient < tolerance:
            break
        change = step @ basis
        log_mean = log_mean + change / max(1.0, change.max() / 2)
    return log_mean
