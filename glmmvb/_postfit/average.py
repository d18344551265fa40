"""The results of averaging over models."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._design.design import term_names, without_group_means
from .._display.drawing import DROPPED, KEPT, canvas, name_rows
from .._display.summary import Summary
from .._display.table import facts_table, number, table
from .._io.files import RecordedWithPandas, Saving
from .._io.old_releases import Upgraded
from .._refits.averaging import Averaged, average_tables
from .._refits.pooled import new_groups_error
from .._refits.sampler import LEVEL, sets_of_draws
from .._specification.mundlak import with_group_means
from .._specification.specification import Specification
from .._util import Array, check_choice, within_memory
from .._warnings import warn
from .fit import Fit
from .prediction.methods import Predictions
from .prediction.new_groups import with_population
from .removal import without_rows

_SHOWN = 30  # terms in the summary and the plot, or all that are more likely in than out
_NAMED = 5  # terms of a set that the summary names
NOISY = 0.15  # a Monte Carlo error that can turn a probable term into an improbable one


class AverageResults(Predictions, Upgraded, Saving, RecordedWithPandas):
    """The posterior over models. `predict` and `get_prediction` allow for model uncertainty.

    Attributes
    ----------
    inclusion : Series
        For each term, the probability that it has an effect; 1 if it is unpenalized.
    inclusion_error : Series
        The Monte Carlo standard error of `inclusion`.
    params, bse : Series
        The posterior mean and standard deviation of each coefficient, over all models.
    params_error : Series
        The Monte Carlo standard error of `params`.
    credible_sets : list of list of str
        Each holds correlated terms of which at least one has an effect, with a probability
        of 95% or more. A term that is sure by itself is a set of one.
    draws : int
    """

    def __init__(self, candidates: Specification, averaged: Averaged, selected: Array) -> None:
        self._new_groups = averaged.new_groups
        self._candidates = candidates
        self._estimates = averaged.estimates
        labels = candidates.labels
        self.draws = len(averaged.inside)
        count = averaged.chances.shape[1]
        self.params = pd.Series(self._estimates.posterior.coefficients, labels.columns, copy=True)
        self.params_error = pd.Series(averaged.errors, labels.columns)
        self.bse = pd.Series(0.0, labels.columns)
        root = self._estimates.uncertainty.coefficients
        self.bse.iloc[self._estimates.support] = np.sqrt((root**2).sum(axis=1))

        # The unpenalized and the redundant terms are numbered after the others.
        owner = averaged.term.copy()
        settled: list[float] = []
        for term in labels.terms:
            unpenalized = [
                j for j in term.columns if averaged.term[j] == -1 and j not in labels.intercepts
            ]
            if unpenalized or averaged.term[list(term.columns)].max() == -2:
                owner[unpenalized or list(term.columns)] = count + len(settled)
                settled.append(float(bool(unpenalized)))
        order = pd.unique(owner[owner >= 0])
        names = term_names(owner, order, labels.columns, labels.terms)
        errors = averaged.chances.std(axis=0, ddof=1) / np.sqrt(len(averaged.chances))
        self.inclusion = pd.Series(np.append(averaged.chances.mean(axis=0), settled)[order], names)
        self.inclusion_error = pd.Series(np.append(errors, np.zeros(len(settled)))[order], names)
        self._in_fit = pd.Series(np.isin(order, owner[selected]), names)

        name_of = dict(zip(order.tolist(), names))
        sets = list(sets_of_draws(averaged.inside, averaged.correlation))
        self.credible_sets = [
            [
                name_of[t]
                for term in averaged.pool[members]
                for t in (term, *averaged.copies.get(term, ()))
            ]
            for members, _ in sets
        ]
        self._coverage = [share for _, share in sets]
        for message in self._problems():
            warn(message, ConvergenceWarning)

    @property
    def _fit(self) -> Fit:  # type: ignore[override]
        parts = self._candidates, self._estimates, self._candidates.options
        return Fit(*parts, averaged=True, new_groups=self._new_groups)

    def remove_data(self) -> None:
        """Forget the training rows. Summaries and predictions for new rows still work."""
        fit = without_rows(self._fit)[0]
        self._candidates = fit.candidates
        self._estimates = fit.estimates

    def _ranked(self) -> pd.Series:
        ranked = self.inclusion.sort_values(ascending=False, kind="stable")
        return ranked[(np.arange(len(ranked)) < _SHOWN) | (ranked > 1 / 2)]

    def summary_frame(self) -> pd.DataFrame:
        """Return one row for each column.

        Returns
        -------
        DataFrame
            The columns coef and std_err, which are the posterior mean and standard deviation over
            all models; the inclusion of the column's term; and the Monte Carlo errors coef_error
            and inclusion_error. There is no interval, since each posterior has a spike at 0.
        """
        frame = pd.DataFrame({"coef": self.params, "std_err": self.bse})
        owner = self._owners()
        always = self.params.to_numpy() != 0  # the intercept, and no redundant column
        frame["inclusion"] = np.where(owner < 0, always, self.inclusion.to_numpy()[owner])
        frame["coef_error"] = self.params_error
        frame["inclusion_error"] = np.append(self.inclusion_error, 0.0)[owner]
        return frame

    def _owners(self) -> Array:
        """Return the place of each column's term in `inclusion`; -1 for the intercept."""
        labels = self._candidates.labels
        places = {n: t for t, n in enumerate(self.inclusion.index)}
        # A term whose columns are selected one by one is named by those.
        parts = {part: place for name, place in places.items() for part in name.split(" + ")}
        owner = np.full(len(labels.columns), -1)
        for term in labels.terms:
            for j in term.columns:
                name = labels.columns[j]
                owner[j] = places.get(term.name, places.get(name, parts.get(name, -1)))
        return owner

    def summary(self) -> Summary:
        """Summarize the most probable terms and the credible sets.

        Returns
        -------
        Summary
        """
        ranked = self._ranked()
        rows = []
        facts = {
            "Dep. variable": self._candidates.labels.response,
            "Terms expected in": f"{self.inclusion.sum():.1f} of {len(self.inclusion)}",
            "Draws": str(self.draws),
            "Largest MC error": f"{self.inclusion_error.max():.3f}",
        }
        for name, chance in ranked.items():
            figures = (number(x.get(name, np.nan)) for x in (self.params, self.bse))
            error = self.inclusion_error[name]
            kept = "yes" if self._in_fit[name] else "no"
            rows.append([str(name), f"{chance:.3f}", f"{error:.3f}", *figures, kept])
        header = ["", "Inclusion", "MC error", "Mean", "Std.Dev.", "In the fit"]
        parts = [facts_table(facts), table("Terms", header, rows)]
        rows = [
            [
                ", ".join(members[:_NAMED])
                + (f" and {len(members) - _NAMED} more" if len(members) > _NAMED else ""),
                f"{share:.3f}",
            ]
            for members, share in zip(self.credible_sets, self._coverage)
            if len(members) > 1
        ]
        if rows:
            caption = f"{LEVEL:.0%} credible sets of correlated terms"
            parts.append(table(caption, ["", "Probability"], rows))
        notes = ["Means and deviations are over all models, with 0 where a term is out."]
        hidden = len(self.inclusion) - len(ranked)
        if hidden:
            notes.append(f"{hidden} less probable terms are not shown; see inclusion.")
        if self._new_groups is not None:
            notes.append("For a new group, predict() combines these with a pooled ridge fit.")
        if self._estimates.slopes is not None:
            notes.append("The random slopes are those that the fit has kept.")
        notes += [f"Warning: {message}" for message in self._problems()]
        return Summary("Average over Models", parts, notes)

    def _problems(self) -> list[str]:
        """Return what the user must be warned of."""
        problems = []
        if self._estimates.status != "converged":
            problems.append("The fit that this average starts from did not converge.")
        errors = self.inclusion_error[without_group_means(self.inclusion_error.index)]
        if errors.max() > NOISY:
            more = "imputations" if self._candidates.imputations else "draws"
            problems.append(
                f"The inclusion of {errors.idxmax()!r} has a Monte Carlo error of "
                f"{errors.max():.2f}. Pass more {more}."
            )
        return problems

    def plot(self, ax: Any = None) -> Any:
        """Plot the inclusion probabilities, with twice their Monte Carlo errors.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        ranked = self._ranked()
        kept, errors = (x[ranked.index].to_numpy() for x in (self._in_fit, self.inclusion_error))
        ax = canvas(ax, len(ranked))
        for rows, label, color in ((kept, "kept in the fit", KEPT), (~kept, "dropped", DROPPED)):
            if rows.any():
                values = np.flatnonzero(rows), ranked.to_numpy()[rows]
                ax.barh(*values, xerr=2 * errors[rows], color=color, label=label)
        name_rows(ax, ranked.index, "Terms")
        title = f"{len(ranked)} of {len(self.inclusion):,} terms shown"
        ax.set(xlabel="Inclusion probability", xlim=(0, 1), title=title)
        ax.legend(loc="lower right")
        return ax.figure


def average(fit: Fit, seed: Any, draws: int, new_groups: bool) -> AverageResults:
    """Check the arguments of the method, draw the models, and warn of problems."""
    if not (isinstance(draws, Integral) and draws > 0):
        raise ValueError(f"draws must be a positive whole number, not {draws!r}.")
    check_choice("new_groups", new_groups, (True, False))
    for design in fit.specification.designs if new_groups else ():
        error = new_groups_error(design)
        if error:
            raise error
    with within_memory("The average"):
        candidates = with_group_means(fit.candidates) if new_groups else fit.candidates
        designs = candidates.fitted(fit.estimates).designs
        averaged = average_tables(
            designs, fit.options, with_population(fit), seed, draws, new_groups
        )
    return AverageResults(candidates, averaged, fit.estimates.support)
