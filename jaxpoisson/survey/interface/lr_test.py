"""The function `lr_test`, which tests one fit against a larger one."""

from jaxpoisson.runtime.devices import working_on
from jaxpoisson.survey.interface.compare import states_of
from jaxpoisson.survey.interface.fitted_model import Fit
from jaxpoisson.survey.results.likelihood_ratio import LikelihoodRatio, likelihood_ratio


def lr_test(small: Fit, big: Fit) -> LikelihoodRatio:
    """Test a model against a larger one that contains it, by the ratio of their likelihoods.

    The small model may lack terms, smooths or groups, hold parameters with `fixed=`, or have a
    narrower family or kernel, such as the Poisson within the negative binomial. The p-value allows
    for a value that is held on a bound, such as a nugget of 0. Smooths and group effects are
    integrated out. For pairwise fits the statistic gets the composite adjustment, from the big
    fit's standard errors.

    Args:
        small, big: Fits of the same counts by the same method, which cannot be "gee".

    Returns:
        A named tuple of the `statistic`, its degrees of freedom `df`, and the `p_value`.

    Raises:
        ValueError: If the fits cannot be compared, naming the cause.

    Example:
        >>> trees = jp.datasets.lansing()
        >>> small = jp.fit("blackoak ~ 1", trees, method="vecchia")
        >>> big = jp.fit("blackoak ~ maple", trees, method="vecchia")
        >>> test = jp.lr_test(small, big)
        >>> print(test.df, test.p_value < 0.01)
        1 True

    References:
        Chandler and Bate (2007), for the adjustment.
    """
    first, second = states_of([small, big])
    with working_on(second.setup.options.devices):
        return likelihood_ratio(first, second)
