"""The results class. Each of its parts is in a file of its own."""

from .comparison import Comparisons
from .files import Files
from .margins import Margins
from .plots import Plots
from .prediction import Predictions
from .side_by_side import blank_dropped_columns
from .variances import VarianceComponents


class BayesAdaptiveLassoGLMMResults(
    Predictions, Plots, Margins, VarianceComponents, Comparisons, Files
):
    """A fitted `BayesAdaptiveLassoGLMM`. It is made by ``fit``, ``refit`` and `load`.

    Attributes
    ----------
    params : Series
        The coefficients, exactly 0 where dropped.
    scale : float
        The residual variance (normal family), the dispersion (Gamma), or else 1.
    theta : float or None
        For the negative binomial family, the θ of the variance μ + μ²/θ.
    nobs : float
        The number of observations, counting frequency weights.
    converged : bool
    n_iter : int
    method : str
    """


blank_dropped_columns(BayesAdaptiveLassoGLMMResults)
