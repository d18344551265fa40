"""The results of a cross-validation."""

from typing import Any, cast

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._conflicts import CROSS_VALIDATE, TABLES, conflict
from .._design.design import Design
from .._design.risk_sets import RiskSets
from .._display.drawing import DROPPED, KEPT, canvas
from .._display.summary import Summary
from .._display.table import facts_table, number, table
from .._io.files import RecordedWithPandas
from .._progress import Progress
from .._specification.specification import Labels, Specification
from .._util import Array
from .._warnings import warn
from ..families._base import is_survival
from ..families._binomial import Ordinal
from .folds import PREDICTORS, HeldOut, Job, deal, held_out_factor, run_fold
from .measures import all_measures, has_deviance, ratio, risk
from .parallel import run_in_parallel
from .tables import selectable_terms, slope_names

_SHOWN = 30  # terms in the summary
_BINS = 10  # of the calibration plot
_NAMES = {
    "deviance": "Mean deviance",
    "r2": "R-squared",
    "auc": "AUC",
    "brier": "Brier score",
    "slope": "Calibration slope",
    "concordance": "Concordance",
}


class CrossValidationResults(RecordedWithPandas):
    """How well a constant, the fit and the average predict rows that they have not seen.

    Attributes
    ----------
    predictions : DataFrame
        For each row its ``fold``, the ``observed`` response, and the held-out means ``constant``,
        ``fit`` and ``average``. For an ordinal response these are means of the levels' scores, and
        for a Cox model relative hazards.
    selection_frequency : Series
        For each term, the share of the folds whose fit kept it.
    """

    _curves: tuple[tuple[Array, Array], ...] = ()  # of a survival model; see `plot`

    def __init__(
        self, job: Job, labels: Labels, held: str, groups: Array, outcomes: list[HeldOut]
    ) -> None:
        design = job.design
        self._held = held
        self._response = labels.response
        by_fold = np.concatenate([each.predictions for each in outcomes], axis=1)
        order = np.argsort(np.argsort(job.folds, kind="stable"))
        predicted = list(by_fold[:, order])
        further: Any = [None] * len(PREDICTORS)
        of_parts = [each.further for each in outcomes if each.further is not None]
        if of_parts:
            further = np.concatenate(of_parts, axis=2)[:, :, order]
        # One set of the family's parameters scores all folds and predictors, but for those
        # that are predicted themselves.
        density = outcomes[0].density.at(np.mean([each.density.free for each in outcomes], axis=0))
        self._has_deviance = is_survival(density.family) or has_deviance(density)
        figures = {}
        for name, predictions, predictors in zip(PREDICTORS, predicted, further):
            of_rows = density.with_predictors(predictors)
            measures = all_measures(design, of_rows, job.folds, predictions, predicted[0]).items()
            figures[name] = {
                key + suffix: value
                for key, measure in measures
                for suffix, value in (("", measure.estimate), ("_se", measure.error(groups)))
            }
        self._figures = pd.DataFrame(list(figures.values()), list(figures))

        if labels.categories is not None:
            predicted = [chances @ cast(Ordinal, density.family).scores for chances in predicted]
        columns = {"fold": job.folds, "observed": design.y, **dict(zip(PREDICTORS, predicted))}
        self.predictions = pd.DataFrame(columns, labels.index)
        if is_survival(density.family):
            self._curves = _curves_by_risk(design, risk(density.family, predicted[1]))
        self._groups = groups
        self._weights = design.frequency * design.trials

        terms = selectable_terms(labels, job.options.whole_terms)
        kept = [
            [*(each.coefficients[columns].any() for columns in terms.values()), *each.slopes]
            for each in outcomes
        ]
        names = [*terms, *slope_names(labels)]
        self.selection_frequency = pd.Series(np.mean(kept, axis=0), names, name="frequency")
        self._unconverged = sum(not each.converged for each in outcomes)
        self._separated = sum(each.separated for each in outcomes)
        for message in self._problems():
            warn(message, ConvergenceWarning)

    def summary_frame(self) -> pd.DataFrame:
        """Return a row for the constant, the fit and the average.

        Returns
        -------
        DataFrame
            These measures, and the standard error of each, such as deviance_se.

            - deviance: the mean for a row, not divided by the scale, and so for the normal family
              the squared error. Parameters such as θ are the fits', averaged over the folds.
            - slope: of the response on the held-out predictor, on the link scale. Below 1 the
              predictions are too extreme.
            - auc, for a binomial response: the share of the pairs of a success and a failure,
              within a fold, that are in the right order.
            - brier, for a binomial or an ordinal response: the squared error of the probability,
              summed over an ordinal one's levels.
            - r2, for all others: 1 less the squared error over the constant's.
            - concordance, alone, for times to an event: Harrell's, among the pairs within a fold
              and a stratum.
        """
        return self._figures.copy()

    def summary(self) -> Summary:
        """Summarize the measures, and the terms that were kept most often.

        Returns
        -------
        Summary
        """
        facts = {
            "Dep. variable": self._response,
            "Rows": f"{len(self.predictions):,}",
            "Folds": str(self.predictions["fold"].nunique()),
            "Held out": self._held,
        }

        def cell(estimate: float, error: float) -> str:
            return "" if np.isnan(estimate) else f"{number(estimate)} ({number(error)})"

        rows = [
            [label, *map(cell, self._figures[key], self._figures[f"{key}_se"])]
            for key, label in _NAMES.items()
            if key in self._figures
        ]
        header = ["", *map(str.capitalize, PREDICTORS)]
        parts = [facts_table(facts), table("Held-out rows (standard errors)", header, rows)]
        ranked = self.selection_frequency.sort_values(ascending=False, kind="stable")
        rows = [[str(name), f"{f:.2f}"] for name, f in ranked[ranked > 0][:_SHOWN].items()]
        if rows:
            parts.append(table("Terms kept by the fit", ["", "Share of folds"], rows))
        notes = []
        hidden = np.count_nonzero(ranked) - len(rows)
        if hidden:
            notes.append(f"{hidden} rarer terms are not shown; see selection_frequency.")
        if self._separated:
            notes.append(
                f"In {self._separated} of the folds a term predicts some training responses "
                "perfectly, which makes the fit's predictions extreme."
            )
        if not self._has_deviance:
            notes.append(
                "The deviance is -2 log_density, since the family has no saturated() or the model "
                "a further predictor."
            )
        notes += [f"Warning: {message}" for message in self._problems()]
        return Summary("Cross-Validation", parts, notes)

    def _problems(self) -> list[str]:
        """Return what the user must be warned of."""
        message = f"The fit did not converge in {self._unconverged} of the folds."
        return [message] if self._unconverged > 0 else []

    def plot(self, ax: Any = None) -> Any:
        """Plot the mean response against the mean prediction, in ten bins of equal size.

        The bars are twice the standard errors. Calibrated predictions lie on the diagonal. For
        times to an event, it plots the Kaplan-Meier curve of each quarter of the fit's risks.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        ax = canvas(ax)
        observed = self.predictions["observed"].to_numpy()
        if self._curves:
            for place, curve in enumerate(self._curves, 1):
                ax.step(*curve, where="post", label=str(place))
            ax.set(xlabel="Time", ylabel="Share without an event", ylim=(0, 1.02))
            ax.legend(title="Held-out risk, from the lowest")
            return ax.figure
        for name, color in (("fit", DROPPED), ("average", KEPT)):
            predicted = self.predictions[name].to_numpy()
            points = []
            bins = np.quantile(predicted, np.arange(1, _BINS) / _BINS).searchsorted(predicted)
            for place in np.unique(bins):
                weights = self._weights * (bins == place)
                mean = ratio(weights * observed, weights)
                center = np.average(predicted, weights=weights)
                points.append([center, mean.estimate, 2 * mean.error(self._groups)])
            ax.errorbar(*np.transpose(points), marker="o", color=color, label=name)
        ax.axline((center, center), slope=1, color="black", linewidth=0.8)
        ax.set(xlabel="Mean prediction", ylabel="Mean response", title="Calibration when held out")
        ax.legend(loc="upper left")
        return ax.figure


def _curves_by_risk(design: Design, risks: Array) -> tuple[tuple[Array, Array], ...]:
    """Return the times and the Kaplan-Meier curve of each quarter of the rows."""
    quarters = np.quantile(risks, [0.25, 0.5, 0.75]).searchsorted(risks)
    sets = RiskSets(design.response | {"strata": quarters}, design.frequency, efron=False)
    in_quarters = (sets.strata == quarter for quarter in np.unique(quarters))
    return tuple(
        (np.append(0, sets.times[rows]), np.append(1, np.cumprod(1 - sets.nelson_aalen[rows])))
        for rows in in_quarters
    )


def cross_validate(
    model: Specification, by: Any, folds: int, seed: Any, n_jobs: int | None, progress: bool | None
) -> CrossValidationResults:
    """Check the arguments of the method, run the folds, and warn of problems."""
    gaps = model.imputations.gaps if model.imputations else None
    if model.imputations and not gaps:
        raise conflict(CROSS_VALIDATE, TABLES)
    rng = np.random.default_rng(seed)
    (factor, within) = held_out_factor(model.layout, by)
    dealt = deal(factor, within, folds, rng)
    # Each fold imputes again, so the first table gives only the responses and the groups.
    job = Job(model.designs[0], model.options, dealt, int(rng.integers(2**32)), gaps)
    bar = Progress("Cross-validation", folds, progress)
    outcomes = run_in_parallel(run_fold, job, range(folds), n_jobs, bar)
    held = f"rows within {factor.name}" if within else f"groups of {factor.name}"
    return CrossValidationResults(job, model.labels, held, factor.codes, outcomes)
