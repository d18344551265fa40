"""Repeat the whole selection on resampled data."""

import warnings
from collections import Counter
from contextlib import ExitStack
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._results import plots
from .._results.prediction import critical_value
from .._results.tables import Summary, number
from .._util import Array, optional
from .replicate import Job, Replicate, run
from .simulation import outermost

if TYPE_CHECKING:
    from .._results.results import BayesAdaptiveLassoGLMMResults as Results

_SHOWN = 30  # terms in the summary and the plot


class BootstrapResults:
    """How stable a selection is. Shares and intervals are over the replicates that succeeded.

    Attributes
    ----------
    selection_frequency : Series
        For each term, the share of replicates that kept it.
    models : DataFrame
        Each selected model (``terms``) with its ``count`` and ``frequency``, commonest first.
    params : DataFrame
        The coefficients of each replicate.
    variances : DataFrame
        The variance components of each replicate.
    failures : Series
        For each replicate that failed or did not converge, the reason.
    n_boot, n_failed : int
    scheme : {"clusters", "parametric"}
    """

    def __init__(self, results: "Results", outcomes: list[Replicate | str], scheme: str) -> None:
        labels = results.model._labels
        good = {i: outcome for i, outcome in enumerate(outcomes) if isinstance(outcome, Replicate)}
        self.failures = pd.Series(
            {i: o for i, o in enumerate(outcomes) if i not in good}, dtype=object
        )
        self.n_boot, self.n_failed, self.scheme = len(outcomes), len(self.failures), scheme
        if not good:
            raise RuntimeError(
                f"All {self.n_boot} replicates failed, the first with: {outcomes[0]}"
            )
        params = np.zeros((len(good), len(labels.columns)))
        for row, replicate in zip(params, good.values()):
            row[replicate.columns] = replicate.values
        self.params = pd.DataFrame(params, list(good), labels.columns)

        terms = {term.name: list(term.columns) for term in labels.terms}
        if not results._grouped:
            terms = {name: [j] for j, name in enumerate(labels.columns)}
        terms = {name: columns for name, columns in terms.items() if columns != [labels.intercept]}
        names, original = np.array(list(terms), dtype=object), results.params.to_numpy()
        kept = np.array([params[:, columns].any(axis=1) for columns in terms.values()], dtype=bool)
        kept = kept.reshape(len(terms), len(good))
        self.selection_frequency = pd.Series(kept.mean(axis=1), list(terms), name="frequency")
        self._kept = pd.Series([original[c].any() for c in terms.values()], list(terms), dtype=bool)
        counts = Counter(tuple(names[column]) for column in kept.T).most_common()
        self.models = pd.DataFrame(counts, columns=["terms", "count"])
        self.models["frequency"] = self.models["count"] / len(good)

        posterior = results.posterior
        components = [_components(results, r.covariances, r.dispersion) for r in good.values()]
        self.variances = pd.DataFrame(components, list(good))
        self._fitted = pd.Series(
            _components(results, posterior.precision.cov, posterior.dispersion.value)
        )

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
        summary, ranked = Summary("Bootstrap of the Selection"), self._ranked()
        facts = {"Replicates": self.n_boot, "Failed": self.n_failed, "Resampling": self.scheme}
        summary._add_facts({key: str(value) for key, value in facts.items()})
        rows = [[str(n), f"{f:.3f}", "yes" if self._kept[n] else "no"] for n, f in ranked.items()]
        summary._add_table("Selection frequency", ["", "Frequency", "In the fit"], rows)
        rows = [
            [
                " + ".join(terms[:8]) + f" + {len(terms) - 8} more" * (len(terms) > 8) or "(none)",
                f"{share:.3f}",
            ]
            for terms, _, share in self.models.head(5).itertuples(index=False)
        ]
        summary._add_table("Most frequent models", ["", "Frequency"], rows)
        rows = [
            [name, *map(number, row)] for name, *row in self.variance_intervals(alpha).itertuples()
        ]
        header = ["", "Estimate", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        summary._add_table("Variance components", header, rows)
        if hidden := len(self.selection_frequency) - len(ranked):
            summary.add_text(f"{hidden} rarer terms are not shown; see selection_frequency.")
        for reason, count in self.failures.value_counts().items():
            summary.add_text(f"Warning: {count} replicates failed and are left out: {reason}.")
        return summary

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
        return plots.frequencies(ranked, self._kept[ranked.index].to_numpy(), title, ax)


def _components(
    results: "Results", covariances: tuple[Array, ...], dispersion: float
) -> dict[str, float]:
    components = {}
    for grouping, cov in zip(results.model._design.groupings, covariances):
        for i, name in enumerate(grouping.names):
            components[f"{grouping.name}: var({name})"] = cov[i, i]
            for j in (j for j in range(i) if grouping.blocks[j] == grouping.blocks[i]):
                components[f"{grouping.name}: cov({grouping.names[j]}, {name})"] = cov[i, j]
    return components | results.model.family._describe(dispersion)


def bootstrap(
    results: "Results", n_boot: int, seed: Any, n_jobs: int | None, progress: bool
) -> BootstrapResults:
    if not (isinstance(n_boot, Integral) and n_boot > 0):
        raise ValueError(f"n_boot must be a positive whole number, not {n_boot!r}.")
    joblib, cloudpickle = optional("joblib", "parallel"), optional("cloudpickle", "parallel")
    design, posterior = results.model._design, results.posterior
    job = Job(
        design,
        results._options,
        None if results._after_selection else results._estimates.support,
        results._refitted,
        outermost(design),
        posterior.coefficients,
        posterior.precision.roots,
        posterior.dispersion.value,
    )
    # As one array, the data is memory-mapped once by joblib, and scattered once by Dask.
    payload = np.frombuffer(cloudpickle.dumps(job), dtype=np.uint8)
    seeds = np.random.SeedSequence(np.random.default_rng(seed).integers(2**32, size=4)).spawn(
        n_boot
    )
    size = max(1, n_boot // 100)
    tasks = (joblib.delayed(run)(payload, seeds[i : i + size]) for i in range(0, n_boot, size))

    outcomes: list[Replicate | str] = []
    with ExitStack() as stack:
        bar = None
        if progress:
            bar = stack.enter_context(
                optional("tqdm.auto", "progress").tqdm(total=n_boot, desc="Bootstrap")
            )
        backend = joblib.parallel.get_active_backend()[0]
        streaming = "generator" if backend.supports_return_generator else "list"
        for batch in joblib.Parallel(n_jobs, max_nbytes=0, batch_size=1, return_as=streaming)(
            tasks
        ):
            outcomes += batch
            if bar is not None:
                bar.update(len(batch))
    summary = BootstrapResults(
        results, outcomes, "parametric" if job.clusters is None else "clusters"
    )
    if summary.n_failed:
        warnings.warn(
            f"{summary.n_failed} of {n_boot} replicates failed and are left out; see .failures.",
            ConvergenceWarning,
            stacklevel=3,
        )
    return summary
