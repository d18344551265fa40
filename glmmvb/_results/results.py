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
    df_model, df_resid : float
        The kept columns without the constant, and the observations less all kept columns.
    converged : bool
        Whether the fit has converged.
    n_iter : int
        The iterations of the main loop.
    method, reml, cov_type
        As given to ``fit``.
    use_t : bool
        Whether tests and intervals use the t distribution.

    Notes
    -----
    ``f_test`` is that of statsmodels.
    """


blank_dropped_columns(BayesAdaptiveLassoGLMMResults)
