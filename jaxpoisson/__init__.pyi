# The public names. `__init__.py` reads them from here, and loads each on first use.

from . import datasets as datasets
from . import extend as extend
from . import kernels as kernels
from . import numpyro as numpyro
from . import plots as plots
from . import quantities as quantities
from .diagnostics.variogram import variogram as variogram
from .fields.copula.field import CopulaField as CopulaField
from .fields.covariance import covariance as covariance
from .fields.lognormal.field import LogGaussianField as LogGaussianField
from .fields.renewal.bivariate import bivariate_logpmf as bivariate_logpmf
from .fields.renewal.erlang import ErlangField as ErlangField
from .fields.renewal.exponential import ExponentialField as ExponentialField
from .fields.renewal.general import RenewalField as RenewalField
from .fields.renewal.negbin import NegativeBinomialField as NegativeBinomialField
from .fields.renewal.poisson import PoissonField as PoissonField
from .fields.renewal.poisson_covariance import count_correlation as count_correlation
from .fields.simulation import simulate as simulate
from .fields.zero_inflated import ZeroInflatedField as ZeroInflatedField
from .geometry.graph import Graph as Graph
from .geometry.neighbors import find_neighbors as find_neighbors
from .geometry.pairs import find_pairs as find_pairs
from .geometry.sites import Sites as Sites
from .inference.custom_models.estimation import estimate as estimate
from .inference.custom_models.sandwich import sandwich as sandwich
from .inference.likelihoods.pairwise import pairwise_loglik as pairwise_loglik
from .inference.likelihoods.particles.full_loglik import full_loglik as full_loglik
from .inference.likelihoods.vecchia import vecchia_loglik as vecchia_loglik
from .prediction.conditional.simulate import simulate_conditional as simulate_conditional
from .prediction.kriging.krige import krige as krige
from .prediction.predictive.distribution import predictive as predictive
from .survey.data.reading.read_survey import read_survey as read_survey
from .survey.interface.compare import compare as compare
from .survey.interface.compare import cross_validate as cross_validate
from .survey.interface.fit import fit as fit
from .survey.interface.fit_many import fit_many as fit_many
from .survey.interface.fitted_model import Fit as Fit
from .survey.interface.load import load as load
from .survey.interface.lr_test import lr_test as lr_test

__version__: str
