"""The methods for marginal means and effects, which a fit and its debiased results share."""

from collections.abc import Mapping
from typing import Any

from ..fit import Fit
from . import means
from .average_effects import EffectOptions
from .debiasing import Debiasing
from .effects import MarginalEffects, marginal_effects
from .marginal_means import MarginalMeans


class Margins:
    """What a variable does to the response."""

    def _for_margins(self) -> tuple[Fit, Debiasing | None]:
        raise NotImplementedError

    def marginal_means(
        self, factor: Any, by: Any = None, *, which: str = "mean", offset: float | None = None
    ) -> MarginalMeans:
        """Estimate the mean of each level of a factor, with everything else held equal.

        As in R's emmeans, the linear predictor is averaged with equal weights over the
        levels of the other factors, with numeric variables at their means and the random
        effects at zero. After a selection, a fit's means are conditional on it. Those of
        ``debias()`` are not: it fits all terms that hold `factor` or `by`, kept or dropped.

        Parameters
        ----------
        factor : str or list of str
            A categorical variable of the formula, or a numeric one with two values. Several,
            or ``"a:b"``, give a mean for each of their cells.
        by : str, list of str or dict, optional
            Variables within whose levels the means are taken and compared, such as a visit. A
            number may have up to 20 values. A dict chooses them: ``{"age": [40, 60]}``.
        which : {"mean", "linear"}
            Turn the averages into mean responses, or leave them on the link scale. For an
            ordinal response that is measured from the mean of the thresholds. A Cox model's hazards
            are relative to that of the average row.
        offset : float, optional
            The default is the mean of the fitted offset and log exposure. With 0, the
            means of counts are rates for one unit of exposure.

        Returns
        -------
        MarginalMeans
            With ``summary_frame()``, ``contrasts()`` and ``summary()``.
        """
        return means.marginal_means(*self._for_margins(), factor, by, which, offset)

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Mapping[Any, Any] | None = None,
        dummy: bool = False,
        count: bool = False,
        *,
        effects: str = "posterior",
        which: str = "mean",
    ) -> MarginalEffects:
        """Estimate each variable's effect on the mean response, averaged over the groups.

        The mean is integrated over each group's posterior, so these are effects in the
        population. A variable has one effect, however many columns it enters, as in
        ``x + I(x**2) + x:f``. A factor's are the changes from its reference level. Offsets,
        and the group means of ``mundlak=True``, stay as they were fitted. After a selection,
        a fit's effects are conditional on it. Those of ``debias()`` are not: for each variable of
        its terms, it fits all terms that hold it.

        Where the formula cuts a number into steps, its effect is NaN, with a warning. For one of
        zeros and ones it is then the change from 0 to 1.

        Parameters
        ----------
        at : {"overall", "mean"}
            Average the effects of the fitted rows, or take those of one row, with numbers at
            their means and factors at the shares of their levels.
        method : {"dydx", "eyex", "dyex", "eydx"}
            As in statsmodels: an e stands for the logarithm of y or of x.
        atexog : dict, optional
            Values that some variables take in every row, as in ``{"age": 40, "arm": "drug"}``.
        dummy : bool, default False
            For a variable of zeros and ones, give the change from 0 to 1.
        count : bool, default False
            For one of other whole numbers, give half the change from one less to one more.
        effects : {"posterior", "marginal", "conditional"}
            Average each row over its own groups' posterior, and the mean row over all groups. Or
            average over the model's normal distribution, or take the groups' posterior means.
        which : {"mean", "linear"}
            The effect on the mean response, or on the linear predictor. For a censored normal
            response, those are the observed and the latent one. A Cox model's mean is the hazard
            relative to that of the average row.

        Returns
        -------
        MarginalEffects
            With ``margeff``, ``margeff_se``, ``summary_frame()`` and ``summary()``. An
            ordinal response has effects on the probability of each of its levels.
        """
        options = EffectOptions(at, method, atexog or {}, dummy, count, effects, which)
        return marginal_effects(*self._for_margins(), options)

    def plot_effect(
        self,
        variable: str,
        ax: Any = None,
        *,
        by: Any = None,
        which: str = "mean",
        alpha: float = 0.05,
        offset: float | None = None,
    ) -> Any:
        """Plot the mean against one variable, with a pointwise confidence band.

        Everything else is held as in `marginal_means`.

        Parameters
        ----------
        variable : str
            A variable, or a term of one variable such as ``bs(age, 4)``.
        ax : matplotlib.axes.Axes, optional
        by, which, offset
            As in `marginal_means`. Each level of `by` gets a curve.
        alpha : float, default 0.05
            One minus the coverage.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return means.plot_effect(*self._for_margins(), variable, by, ax, which, alpha, offset)
