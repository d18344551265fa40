"""The cluster bootstrap and the parametric bootstrap of the whole selection."""

from collections import Counter
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._conflicts import REDRAW
from .._display.drawing import DROPPED, KEPT, canvas, name_rows
from .._display.summary import Summary
from .._display.table import facts_table, interval_header, number, table
from .._io.files import RecordedWithPandas
from .._progress import Progress
from .._specification.specification import Labels
from .._util import Array
from .._vcov.wald import critical_value
from .._warnings import warn
from .fit import Fit
from .parallel import run_in_parallel
from .replicates import Job, Replicate, outermost, run_replicate
from .tables import selectable_terms, slope_names

_SHOWN = 30  # terms in the summary and the plot


class BootstrapResults(RecordedWithPandas):
    """How stable a selection is. Shares and intervals are over the replicates that succeeded.

    Attributes
    ----------
    selection_frequency : Series
        For each term, the share that kept it of the replicates that could estimate it.
        A candidate slope has an entry such as ``(x | id)``.
    models : DataFrame
        Each selected model (``terms``) with its ``count`` and ``frequency``, commonest first.
    params : DataFrame
        The coefficients of each replicate; NaN where its rows cannot tell one.
    variances : DataFrame
        The variance components of each replicate; 0 for a slope that it has dropped.
    failures : Series
        For each replicate that failed or did not converge, the reason.
    n_boot, n_failed : int
    scheme : {"clusters", "parametric"}
    """

    def __init__(self, job: Job, labels: Labels, outcomes: list[Replicate | str]) -> None:
        scheme = "parametric" if job.clusters is None else "clusters"
        good = {i: outcome for i, outcome in enumerate(outcomes) if isinstance(outcome, Replicate)}
        self.failures = pd.Series(
            {i: o for i, o in enumerate(outcomes) if i not in good}, dtype=object
        )
        self.n_boot = len(outcomes)
        self.n_failed = len(self.failures)
        self.scheme = scheme
        if not good:
            raise RuntimeError(
                f"All {self.n_boot} replicates failed, the first with: {outcomes[0]}"
            )
        params = np.zeros((len(good), len(labels.columns)))
        for row, replicate in zip(params, good.values()):
            row[replicate.columns] = replicate.values
        self.params = pd.DataFrame(params, list(good), labels.columns)

        terms = selectable_terms(labels, job.options.whole_terms)
        names = np.array(list(terms), dtype=object)
        original = job.params
        shape = (len(terms), len(good))
        known = ~np.isnan(params)
        # A replicate that could estimate no column of a term says nothing on that term.
        kept = np.array([np.nan_to_num(params[:, c]).any(axis=1) for c in terms.values()], bool)
        told = np.array([known[:, c].any(axis=1) for c in terms.values()], bool).reshape(shape)
        kept = kept.reshape(shape)
        in_fit = [original[c].any() for c in terms.values()]
        if job.kept is not None:
            slopes = np.array([replicate.kept for replicate in good.values()]).T
            kept = np.vstack([kept, slopes])
            told = np.vstack([told, np.ones_like(slopes)])
            names = np.append(names, slope_names(labels))
            in_fit = [*in_fit, *job.kept]
        shares = pd.Series(kept.sum(axis=1)) / pd.Series(told.sum(axis=1))
        self.selection_frequency = pd.Series(shares.to_numpy(), list(names), name="frequency")
        self._kept = pd.Series(in_fit, list(names), dtype=bool)
        counts = Counter(tuple(names[column]) for column in kept.T).most_common()
        self.models = pd.DataFrame(counts, columns=["terms", "count"])
        self.models["frequency"] = self.models["count"] / len(good)

        components = [_components(job, r.kept, r.roots, r.further) for r in good.values()]
        fitted = _components(job, job.kept, job.precision.roots, job.further)
        table = pd.DataFrame([fitted, *components], [-1, *good]).fillna(0.0)  # a dropped slope
        self.variances = table.iloc[1:]
        self._fitted = table.iloc[0].rename(None)

    def variance_intervals(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return percentile intervals for the variance components.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage.

        Returns
        -------
        DataFrame
            The columns estimate, ci_lower and ci_upper.
        """
        critical_value(alpha)
        lower, upper = (self.variances.quantile(q) for q in (alpha / 2, 1 - alpha / 2))
        return pd.DataFrame({"estimate": self._fitted, "ci_lower": lower, "ci_upper": upper})

    def _ranked(self) -> pd.Series:
        """The most often kept terms, and every term that the fit itself kept."""
        ranked = self.selection_frequency.sort_values(ascending=False, kind="stable")
        return ranked[(np.arange(len(ranked)) < _SHOWN) | self._kept[ranked.index].to_numpy()]

    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarize the frequencies, the commonest models and the variance components.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage of the intervals.

        Returns
        -------
        Summary
        """
        ranked = self._ranked()
        facts = {"Replicates": self.n_boot, "Failed": self.n_failed, "Resampling": self.scheme}
        parts = [facts_table({key: str(value) for key, value in facts.items()})]
        rows = [[str(n), f"{f:.3f}", "yes" if self._kept[n] else "no"] for n, f in ranked.items()]
        parts.append(table("Selection frequency", ["", "Frequency", "In the fit"], rows))
        rows = [
            [
                " + ".join(terms[:8]) + (f" + {len(terms) - 8} more" if len(terms) > 8 else "")
                or "(none)",
                f"{share:.3f}",
            ]
            for terms, _, share in self.models.head(5).itertuples(index=False)
        ]
        parts.append(table("Most frequent models", ["", "Frequency"], rows))
        rows = [
            [name, *map(number, row)] for name, *row in self.variance_intervals(alpha).itertuples()
        ]
        header = ["", "Estimate", *interval_header(alpha)]
        parts.append(table("Variance components", header, rows))
        notes = []
        hidden = len(self.selection_frequency) - len(ranked)
        if hidden:
            notes.append(f"{hidden} rarer terms are not shown; see selection_frequency.")
        for reason, count in self.failures.value_counts().items():
            notes.append(f"Warning: {count} replicates failed and are left out: {reason}.")
        return Summary("Bootstrap of the Selection", parts, notes)

    def plot(self, ax: Any = None) -> Any:
        """Plot the selection frequencies.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        ranked = self._ranked()
        title = f"{len(self.params)} replicates; {len(ranked)} of {len(self._kept):,} terms shown"
        kept = self._kept[ranked.index].to_numpy()
        ax = canvas(ax, max(len(ranked), 1))
        for rows, label, color in ((kept, "kept in the fit", KEPT), (~kept, "dropped", DROPPED)):
            if rows.any():
                ax.barh(np.flatnonzero(rows), ranked.to_numpy()[rows], color=color, label=label)
        name_rows(ax, ranked.index, "Terms")
        ax.set(xlabel="Selection frequency", xlim=(0, 1), title=title)
        if len(ranked):
            ax.legend(loc="lower right")
        return ax.figure


def _components(
    job: Job, kept: Array | None, roots: tuple[Array, ...], further: dict[str, float]
) -> dict[str, float]:
    """Name the variances and covariances, and add the further parameters."""
    components = {}
    design = job.designs[0] if kept is None else job.designs[0].keeping(kept)
    for grouping, root in zip(design.groupings, roots):
        cov = root @ root.T
        for i, name in enumerate(grouping.names):
            components[f"{grouping.name}: var({name})"] = cov[i, i]
            for j in (j for j in range(i) if grouping.blocks[j] == grouping.blocks[i]):
                components[f"{grouping.name}: cov({grouping.names[j]}, {name})"] = cov[i, j]
    return components | further


def bootstrap(
    fit: Fit, n_boot: int, seed: Any, n_jobs: int | None, progress: bool | None
) -> BootstrapResults:
    """Check the arguments of the method, run the replicates, and warn of failures."""
    if not (isinstance(n_boot, Integral) and n_boot > 0):
        raise ValueError(f"n_boot must be a positive whole number, not {n_boot!r}.")
    design = fit.tables[0].design  # for what all tables share
    serial = fit.estimates.serial
    job = Job(
        designs=(fit.candidates if fit.after_selection else fit.specification).designs,
        kept=None if fit.estimates.slopes is None else fit.estimates.slopes["selected"],
        options=fit.options,
        support=None if fit.after_selection else fit.estimates.support,
        refit=fit.refitted,
        clusters=outermost(design),
        params=fit.posterior.coefficients,
        precision=fit.posterior.precision,
        density=fit.density,
        further=fit.density.named() | (serial.values if serial else {}),
        redundant=fit.estimates.redundant,
    )
    instead = "a single column as cluster=" if design.clusters else "fit(cluster=...)"
    if job.clusters is None:
        fit.refuse(REDRAW, instead=instead)
    if job.clusters is None and (design.frequency % 1).any():
        raise ValueError("The parametric bootstrap needs whole freq_weights.")
    root = np.random.SeedSequence(np.random.default_rng(seed).integers(2**32, size=4))
    bar = Progress("Bootstrap", n_boot, progress)
    outcomes = run_in_parallel(run_replicate, job, root.spawn(n_boot), n_jobs, bar)
    results = BootstrapResults(job, fit.candidates.labels, outcomes)
    if results.n_failed:
        warn(
            f"{results.n_failed} of {n_boot} replicates failed and are left out; see .failures.",
            ConvergenceWarning,
        )
    return results
