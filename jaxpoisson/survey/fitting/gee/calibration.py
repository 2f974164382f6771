"""Calibration of the predictor: other values of the field's parameters, if they predict better.

Pairs of counts estimate a kernel's scale, a nugget and a shape well if the model is right. Where it
is somewhat wrong, they spend those parameters on the misfit of the margins, such as a wide region
of zeros, and no longer describe how a count depends on its neighbours. So the predictor chooses its
own values, by the log score of predicting each count from earlier ones. The rates stay as they were
fitted. docs/gee.md has more, under "A calibrated predictor".
"""

from collections.abc import Mapping

import numpy as np
from scipy.spatial import cKDTree

from jaxpoisson.fields.field_at_sites import FieldAtSites
from jaxpoisson.fields.latent_sites import LatentSites
from jaxpoisson.geometry.graph import Graph
from jaxpoisson.inference.objective.maximum import SearchSettings, climb
from jaxpoisson.inference.objective.problem import Model
from jaxpoisson.inference.optimize.evaluation import Evaluation
from jaxpoisson.kernels import Kernel
from jaxpoisson.kernels.ranges import range_scaled_points
from jaxpoisson.survey.fitting.gee.sequential_score import MOST_SITES, SequentialScore
from jaxpoisson.survey.fitting.setup import FitSetup

# The parameters outside the kernel that are calibrated. None of them changes the mean count.
_CALIBRATED = ("nugget", "zero_nugget", "shape")
_FARTHEST = 3.0  # the most by which the log of a start differs from that which the counts suggest
_PRIOR_SD = 2.0  # of the log of each positive parameter about its start, which keeps it finite
_ROUNDS = 3  # the most searches, between which the cavity distributions are updated
_STEPS = 5  # the most steps in a search
_TOLERANCE = 2e-3  # for the gradient, relative to the score
_SETTLED = 1.0  # the rounds end when one gains less than this in the score
_PATCH = 16  # the number of neighbouring sites that are taken together from a large survey


def obstacle_to_calibration(setup: FitSetup) -> str | None:
    """Return the reason why the predictor of this model cannot be calibrated, or None if it can."""
    if setup.estimator.uses_neighbors:
        return "Vecchia's likelihood already chooses the values that predict best"
    if isinstance(setup.arrays.sites.metric, Graph):
        return "areas on a graph have no nearest neighbours to predict from"
    if any(block.group is not None for block in setup.parameters.blocks):
        return "group effects have absorbed some of the noise of the counts that it would predict"
    return None


def calibrated_values(
    setup: FitSetup, counts: np.ndarray, values: Mapping[str, float]
) -> dict[str, float]:
    """Return the parameters of the field that predictions should use in place of their estimates.

    The result is empty if the options ask for no calibration, or if it raises the log score by no
    more than the number of parameters that it changes, which is Akaike's criterion.

    Args:
        setup: The sites, model and options of the fit.
        counts: The counts, in the set-up's order.
        values: The fitted value of every parameter, by name.
    """
    parameters, wanted = setup.parameters, setup.options.calibrate
    free = {
        name: x
        for name, x in parameters.of_field.items()
        if name in parameters.free and (isinstance(x.owner, Kernel) or x.attribute in _CALIBRATED)
    }
    wanted = setup.estimator.refines_coefficients if wanted is None else wanted
    if not (wanted and free) or obstacle_to_calibration(setup):
        return {}
    field, rate = parameters.field_and_rate(values, setup.arrays)
    if LatentSites.of(field, rate, setup.arrays.sites).needs_host():
        return {}

    # An estimate may have run off to 0 or infinity, so neighbours are found at the start values.
    guess = parameters.named(parameters.model.constrain(setup.start_finder(counts)[0])[0])
    kernel = parameters.field_and_rate(guess, setup.arrays)[0].kernel
    points = range_scaled_points(kernel, setup.arrays.sites)
    rows = _sample(points)
    sample = FieldAtSites(field, rate, setup.arrays.sites).select(rows)
    score = SequentialScore(sample, counts[rows], points[rows], [x.leaf for x in free.values()])
    model = Model(field, (), tuple((x.leaf, x.domain) for x in free.values()))

    fitted, guessed = (np.array([x[name] for name in free]) for x in (values, guess))
    is_positive = np.array([x.logarithmic and not x.closed for x in model.domains])
    within = np.clip(fitted, guessed / np.exp(_FARTHEST), guessed * np.exp(_FARTHEST))
    at_estimates = score.settle(fitted, 3).value
    found, best = _highest(
        model, score, np.where(is_positive, within, fitted), is_positive, len(rows)
    )
    is_better = np.isfinite(best) and not best <= at_estimates + len(free)
    return dict(zip(free, found.tolist(), strict=True)) if is_better else {}


def _highest(
    model: Model, score: SequentialScore, start: np.ndarray, is_positive: np.ndarray, n_sites: int
) -> tuple[np.ndarray, float]:
    """Return parameter values at which `score` is near its maximum, and the score there.

    The search begins at `start`. The log of each parameter that the mask `is_positive` picks has a
    wide normal prior about its start. `model` gives the parameters' ranges.
    """
    precision, centre = is_positive / _PRIOR_SD**2, np.where(is_positive, start, 1)

    def with_prior(values: np.ndarray) -> Evaluation:
        value, gradient, products = score(values)
        positive = np.where(is_positive, values, 1)
        gap = np.log(positive / centre)
        return Evaluation(
            value - precision @ gap**2 / 2,
            gradient - precision * gap / positive,
            products + np.diag(precision / positive**2),
        )

    search = SearchSettings(start, np.eye(len(start)), n_sites / 4, _TOLERANCE, _STEPS, None)
    values, best = start, -np.inf
    for _ in range(_ROUNDS):
        values = climb(model, with_prior, search.starting_at(model, values))[0].params
        before, best = best, float(score.settle(values, 2).value)
        if not best > before + _SETTLED:
            break
    return values, best


def _sample(points: np.ndarray) -> np.ndarray:
    """Return the numbers of at most `MOST_SITES` of the points, which are all if there are few.

    Otherwise they are small patches about random points, so that some are close and others far
    apart. The seed is fixed.
    """
    if len(points) <= MOST_SITES:
        return np.arange(len(points))
    centres = np.random.default_rng(0).choice(len(points), MOST_SITES // 4, replace=False)
    near = cKDTree(points).query(points[centres], _PATCH)[1].ravel()
    return np.sort(near[np.sort(np.unique(near, return_index=True)[1])][:MOST_SITES])
