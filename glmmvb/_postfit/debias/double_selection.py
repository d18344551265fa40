"""Estimates and tests of some terms that allow for the selection."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from ..._diagnostics.misfit import LEVEL_OF_NAMED, differing_factors, within_between_note
from ..._diagnostics.remedies import Remedies
from ..._fit.estimates import collect
from ..._integrate.working_model import WorkingModel
from ..._numerics import definite, inverse_cholesky, is_definite
from ..._progress import counted
from ..._refits.own_prior import working_with_candidates
from ..._util import Array, Note, listing
from ..._vcov.clustering import Clustering
from ..._vcov.design_effects import LEAST_PRIOR_DF
from ..._vcov.rubin import Rubin, between_root, fraction_missing, within_basis
from ..._vcov.sandwich import root_of_sum, score_variance
from ..._vcov.variance_parameters import needs_kenward_roger
from ..._vcov.wald import chi_squared, hotelling, least_df, two_sided
from ..wald import Estimated
from .term_fits import Errors, Plan, TermEstimate, TermFits, whitened

# --------------------------------------------------------------------------------------------------
# The joint covariance of estimates that come from different fits.
#
# Each estimate is a sum over the same rows, so two of them are correlated as their influence
# functions are. Estimates from one fit keep the correlations that this fit gives them.


def joint_root(estimates: Sequence[TermEstimate], cov_type: str, cells: Clustering | None) -> Array:
    """Return a root of the covariance, with a row for each column of each term."""
    keys = [term.fit_key for term in estimates]
    reported = [term.errors for term in estimates]
    root = _correlation_root([term.model for term in estimates], keys, None)
    if cells is not None:
        robust = _correlation_root(
            [term.robust for term in estimates if term.robust], keys, cells.sign
        )
        share = 1.0 if cov_type == "cluster" else cluster_share(cells)
        root = np.hstack([np.sqrt(1 - share) * root, np.sqrt(share) * robust])
        # A term's own test rests on its own block.
        root = _with_blocks(_unit_rows(root), reported, range(len(estimates)))
    return root * np.concatenate([errors.error for errors in reported])[:, None]


def cluster_share(cells: Clustering) -> float:
    """Return the weight of the clusters' correlations beside the model's, for the wider errors.

    They are moderated as the design effects are, since few clusters say little.
    """
    return (cells.fewest - 1) / (cells.fewest - 1 + LEAST_PRIOR_DF)


def _correlation_root(parts: list[Errors], keys: Sequence[Hashable], sign: Array | None) -> Array:
    influence = _unit_rows(np.hstack([part.influence for part in parts]).T).T
    root = root_of_sum(influence, np.ones(len(influence)) if sign is None else sign)
    return _with_blocks(_unit_rows(root), parts, keys)


def _with_blocks(root: Array, parts: list[Errors], keys: Sequence[Hashable]) -> Array:
    """Give the rows of each key their parts' correlations, by the least change."""
    starts = np.cumsum([0, *(len(part.root) for part in parts)])
    members: dict[Hashable, list[int]] = {}
    for place, key in enumerate(keys):
        members.setdefault(key, []).append(place)
    for places in members.values():
        rows = [row for place in places for row in range(starts[place], starts[place + 1])]
        if len(rows) > 1 or (rows and not root[rows[0]].any()):
            wanted = _unit_rows(np.vstack([parts[place].root for place in places]))
            wanted = root_of_sum(wanted.T, np.ones(wanted.shape[1]))
            # Orthogonal Procrustes.
            left, _, right = np.linalg.svd(wanted.T @ root[rows], full_matrices=False)
            root[rows] = wanted @ left @ right
    return root


def _unit_rows(matrix: Array) -> Array:
    matrix = np.nan_to_num(matrix, posinf=0, neginf=0)
    return matrix / np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), 1e-300)


# --------------------------------------------------------------------------------------------------
# Reach the fit for a term by one Newton step from the fit of the kept columns.
#
# A fit for each of hundreds of terms takes minutes. Their controls are mostly without effect, so
# the step is short, and as good as the fit. Where it is not, the term gets its own fit.

_SECOND_STEP = 0.1  # standard errors, by which a further step may move an estimate
# Of the variance behind a term's error, which the step may explain beyond chance. It holds the
# variances fixed, so that the error is then too large by half of this.
_EXPLAINED = 0.1
_DEPENDENT = 1e-7  # of a column's information; with less left, a fit must sort out the columns


class OneStep:
    """The fit of the kept columns, from which the steps are taken."""

    def __init__(self, fits: TermFits) -> None:
        self.fits = fits
        self.base = fits.refit(fits.kept)
        self._has_problems = bool(self.base.notes(fits.design.names))
        options = replace(fits.options, select="columns", heredity=False)
        estimates = collect(self.base.fitted)
        self.working = working_with_candidates(fits.design, options, estimates)
        self.cells = fits.cells and fits.cells.of_entries(self.working)
        self._eta = self.working.predictor()[0]
        self._here = self.working.density.log_density(self.working.problem.observed, self._eta)
        # The part of the kept coefficients' errors that comes from the variances.
        k = len(self.base.working.active)
        through_variances = self.base.matrix @ self.base.root[:k, k:]
        self._nuisance = np.zeros((len(fits.design.names), through_variances.shape[1]))
        self._nuisance[self.base.support] = through_variances

    def estimate(self, plan: Plan) -> tuple[TermEstimate, WorkingModel] | None:
        """Return the targets' estimates and the model after the step; None if one is not enough."""
        columns = self.working.problem.columns
        support, size, df_fraction, kept_fraction = plan.choice
        if not (len(plan.targets) and np.isin(support, columns.source).all()):
            return None
        if self._has_problems:
            return None
        if needs_kenward_roger(self.working):  # the weights then follow each further column
            return None
        places = np.searchsorted(columns.source, support)
        k = len(support)
        _, origin, gradient, information = self.working.integral.expand(places)
        if not is_definite(information[:k, :k], _DEPENDENT):
            return None
        root = inverse_cholesky(information[:k, :k])
        step = root @ (gradient[:k] @ root)
        if step @ gradient[:k] - (k - len(self.base.support)) > _EXPLAINED * size:
            return None
        contrasts = self.fits.contrasts(plan.targets, *columns.to_user(places))
        subset = columns.subset(places)
        working_root = inverse_cholesky(definite(self.working.information(subset)))
        influence = self.working.influence(subset, working_root, contrasts)
        root = contrasts @ root
        shift = subset.dot(step)
        absorbed = self.working.absorbed(subset) @ step
        change = self.working.residualize(shift[:, None], absorbed[:, None])[: len(shift), 0]
        second = self._remainder(change) @ influence[: len(shift)]
        if not (np.abs(second) <= _SECOND_STEP * np.linalg.norm(root, axis=1)).all():
            return None

        df = np.full(len(root), max(size * (1 - kept_fraction), 1.0))
        robust = None
        root = np.hstack([root, self._nuisance[plan.targets]])
        if self.fits.cells is not None:
            robust = self._robust(influence, shift, root, df_fraction)
            if not (robust.df >= 1).all():
                return None
        # The variances are those of the kept columns' fit, and so is the correction for its df.
        root = root / np.sqrt(1 - kept_fraction)
        model = Errors(root, df, whitened(self.working, influence), clustered=False)
        coef = origin[:k] + step
        estimate = TermEstimate(
            plan.targets, contrasts @ coef, model, robust, self.fits.cov_type, df_fraction,
            support, b"step" + plan.targets.tobytes(), [],
        )  # fmt: skip
        point = replace(
            self.working.point, coefficients=np.bincount(places, coef, columns.width), active=places
        )
        return estimate, replace(self.working, point=point)

    def _remainder(self, change: Array) -> Array:
        """Return each row's score after this change in its predictor, less the linear forecast."""
        moved = self.working.density.log_density(self.working.problem.observed, self._eta + change)
        return self.working.problem.weights * (moved[1] - self._here[1] - self._here[2] * change)

    def _robust(self, influence: Array, shift: Array, root: Array, df_fraction: float) -> Errors:
        """Return CR2 for each target's own leverage. That of the controls is taken as even."""
        cells = self.cells
        assert cells is not None
        scores = cells.weighted(self.working.scores_after(shift)) @ influence
        shares = cells.weighted(self.working.weights) @ influence**2
        expected = cells.sign @ shares
        variance, df = score_variance(cells, scores**2, shares / expected)
        error = np.linalg.norm(root, axis=1) * np.sqrt(variance / expected / (1 - df_fraction))
        root = root_of_sum(scores, cells.sign)
        root *= (error / np.linalg.norm(root, axis=1))[:, None]
        df = np.minimum(df, max(cells.fewest - 1, 1)) * np.isfinite(error)
        return Errors(root, df, scores, clustered=True)


# --------------------------------------------------------------------------------------------------
# Estimates and tests of some terms that allow for the selection.

MOST_FITS = 10  # up to which each term gets its own, at no more than ten times the cost of a refit


@dataclass(frozen=True, eq=False)
class Covariance:
    """The covariance of a table's debiased estimates, with what their joint tests need."""

    root: Array  # NaN for a column without an estimate
    term: Array  # of each row
    clustered: bool  # it is CR2 alone
    df_across: float  # of the correlations between different terms
    rubin: Rubin | None = None


@dataclass(frozen=True, eq=False)
class Debiased:
    """A table of the columns and one of the terms, and for each term the columns beside it."""

    columns: pd.DataFrame
    terms: pd.DataFrame
    covariance: Covariance
    controls: dict[str, list[str]]
    problems: dict[Note, list[str]]  # for each, the terms whose fit it is about
    clusters: tuple[tuple[str, int], ...]

    @property
    def notes(self) -> list[Note]:
        return [
            note.reworded(f"In the fit for {listing(names)}: {note.message}")
            for note, names in self.problems.items()
        ]


def f_test(
    statistic: float, rank: int, df: float, clustered: bool, df_across: float = np.inf
) -> tuple[float, float]:
    """Turn a Wald chi-squared into an F and its denominator's df, given the columns' least df."""
    if clustered:
        return hotelling(statistic, rank, df)
    if np.isinf(df_across):
        return statistic / max(rank, 1), df
    statistic, left = hotelling(statistic, rank, df_across)
    return statistic, min(df, left) if rank > 1 else df


def estimated(
    names: tuple[str, ...], places: Array, table: pd.DataFrame, joint: Covariance
) -> Estimated:
    """Describe debiased estimates to the tests. The table's rows are at `places` in `names`."""
    coef = table["coef"].to_numpy()
    df = table["df"].to_numpy()
    known = ~np.isnan(coef)
    support = places[known]
    root = joint.root[known]
    term = joint.term[known]
    df = df[known]
    rubin = joint.rubin and replace(joint.rubin, complete_df=joint.rubin.complete_df[known])

    def contrast_df(matrix: Array) -> Array:
        matrix = matrix[:, support]
        return least_df(df, matrix) if rubin is None else rubin.df(matrix, root)

    def as_f(statistic: float, rank: int, matrix: Array) -> tuple[float, float]:
        matrix = matrix[:, support]
        if rubin is not None:
            return rubin.as_f(statistic, rank, matrix, root, joint.clustered)
        across = joint.df_across if len(set(term[matrix.any(axis=0)])) > 1 else np.inf
        return f_test(statistic, rank, least_df(df, matrix).min(), joint.clustered, across)

    values = np.bincount(support, coef[known], len(names))
    lacking = "which is redundant and has no estimate."
    return Estimated(names, values, support, root, df, True, contrast_df, as_f, lacking, rubin)


@np.errstate(all="ignore")
def double_selection(
    fits: TermFits, wanted: dict[str, tuple[int, ...]], named: Collection[str], within: bool
) -> Debiased:
    """Estimate and test each wanted set of columns.

    Those that the user has `named` get the same estimates whatever others are wanted. `within` asks
    for a warning where a term's effects within and between groups differ.
    """
    plans = {name: fits.plan(wanted[name]) for name in counted("Controls", wanted)}
    keys = {name: plan.choice.columns.tobytes() for name, plan in plans.items()}
    # A step cannot obey an updater of the user's, and checks only the main predictor.
    may_step = not (fits.options.updaters or fits.design.parts)
    stepped = list(wanted) if may_step and len(set(keys.values())) > MOST_FITS else []
    if len({keys[name] for name in named}) <= MOST_FITS:
        stepped = [name for name in stepped if name not in named]
    estimates: dict[str, TermEstimate] = {}
    notes: dict[str, list[Note]] = {}

    def keep(name: str, term: TermEstimate, working: WorkingModel) -> None:
        estimates[name] = term
        notes[name] = _problems(fits, plans[name], term, len(wanted[name]))
        if within:
            notes[name] += _within_and_between(fits, term, working, len(wanted))

    if stepped:
        steps = OneStep(fits)
        for name in counted("Newton steps", stepped):
            step = steps.estimate(plans[name])
            if step is not None:
                keep(name, *step)
    left = [name for name in wanted if name not in estimates]
    plans |= {name: fits.identified(plans[name]) for name in left}
    left.sort(key=lambda name: plans[name].choice.columns.tobytes())  # to share their fits
    for name in counted("Debiasing", left):
        term, refit = fits.estimate(plans[name])
        keep(name, term, refit.working)
        del refit  # so that two are never held at once
    estimates = {name: estimates[name] for name in wanted}
    problems: dict[Note, list[str]] = {}
    for name in wanted:
        for note in notes[name]:
            problems.setdefault(note, []).append(name)

    names = fits.design.names
    controls = {
        name: [names[j] for j in np.setdiff1d(term.support, wanted[name])]
        for name, term in estimates.items()
    }
    tests = [_term_test(term) for term in estimates.values()]
    terms = pd.DataFrame(tests, list(estimates), ["statistic", "df", "df_denom", "pvalue"])
    columns = list(dict.fromkeys(j for term_columns in wanted.values() for j in term_columns))
    table, covariance = _of_columns(fits, list(estimates.values()), columns)
    clusters = () if fits.cells is None else fits.cells.counts
    return Debiased(table, terms, covariance, controls, problems, clusters)


def _term_test(term: TermEstimate) -> tuple[float, int, float, float]:
    """Return the F, its two degrees of freedom, and the p-value."""
    root = term.errors.root
    df = term.errors.df
    statistic, rank = chi_squared(term.coef, root @ root.T)
    clustered = term.cov_type == "cluster"
    rank = len(term.coef) if clustered else rank
    statistic, least = f_test(statistic, rank, df.min(initial=np.inf), clustered)
    return statistic, len(term.coef), least, special.fdtrc(len(term.coef), least, statistic)


def _of_columns(
    fits: TermFits, estimates: Sequence[TermEstimate], columns: list[int]
) -> tuple[pd.DataFrame, Covariance]:
    """Return the table of these columns. One that was asked for twice has its last estimate."""
    place = {j: row for row, j in enumerate(j for term in estimates for j in term.columns.tolist())}
    rows = [place.get(j, -1) for j in columns]
    reported = [term.errors for term in estimates]
    parts = [term.coef for term in estimates], [e.error for e in reported], [e.df for e in reported]
    coef, error, df = (np.concatenate([*part, [np.nan]])[rows] for part in parts)
    table = {"coef": coef, "std_err": error, "pvalue": two_sided(coef / error, df), "df": df}
    kinds = (np.broadcast_to(errors.clustered, len(errors.df)) for errors in reported)
    table["clustered"] = np.concatenate([*kinds, [False]])[rows]

    root = joint_root(estimates, fits.cov_type, fits.cells)
    root = np.vstack([root, np.full(root.shape[1], np.nan)])[rows]
    owner = np.repeat(np.arange(len(estimates)), [len(term.columns) for term in estimates])
    df_across = np.inf
    if fits.cells is not None and fits.cov_type == "wider":
        df_across = (fits.cells.fewest - 1) / cluster_share(fits.cells) ** 2
    covariance = Covariance(root, np.append(owner, -1)[rows], fits.cov_type == "cluster", df_across)
    return pd.DataFrame(table, [fits.design.names[j] for j in columns]), covariance


def _problems(fits: TermFits, plan: Plan, term: TermEstimate, width: int) -> list[Note]:
    """Return what is wrong with the estimate of a term of `width` columns."""
    notes = list(term.notes)
    if len(term.columns) < width:
        notes.append(Note("redundant", "A column is redundant, so it has no estimate."))
    if len(plan.parts):
        names = listing(fits.design.names[j] for j in plan.parts)
        message = f"The term is a combination of {names}, which are not controlled for."
        notes.append(Note("detail", message))
    if np.isnan(term.errors.df).any():
        message = "A column rests on single clusters, so it has no cluster-robust test."
        notes.append(Note("misfit", message))
    return notes


def _within_and_between(
    fits: TermFits, term: TermEstimate, working: WorkingModel, tests: int
) -> list[Note]:
    """Return a note if the term's two effects differ, at the level for one of so many tests."""
    options = fits.options
    design = fits.design
    if not options.robust or options.mundlak or not np.isfinite(term.errors.root).all():
        return []
    places = np.flatnonzero(np.isin(working.problem.columns.source, term.columns))
    level = np.array([LEVEL_OF_NAMED / tests])
    factors = differing_factors(design, working, [places], level)
    return [
        within_between_note("the term", factor, Remedies(design, options)) for factor in factors
    ]


# --------------------------------------------------------------------------------------------------
# Pool the debiased estimates of several imputations, by Rubin's rules.


def pool_debiased(each: Sequence[Debiased], terms: Mapping[str, Sequence[str]]) -> Debiased:
    """Return the figures of all imputations together, given the columns of each term.

    Each imputation has chosen its own controls.
    """
    if len(each) == 1:
        return each[0]
    first = each[0]
    roots = [table.covariance.root for table in each]
    params = np.array([table.columns["coef"] for table in each])
    root = np.c_[sum(map(np.matmul, roots, within_basis(roots))), between_root(params)]
    rubin = Rubin(len(each), np.mean([table.columns["df"] for table in each], axis=0))
    coef = params.mean(axis=0)
    error = np.linalg.norm(root, axis=1)
    unit = np.eye(len(root))
    known = np.nan_to_num(root)
    df = np.where(np.isnan(coef), np.nan, rubin.df(unit, known))
    figures = {"coef": coef, "std_err": error, "pvalue": two_sided(coef / error, df), "df": df}
    figures["clustered"] = np.mean([table.columns["clustered"] for table in each], axis=0) >= 0.5
    figures["fmi"] = fraction_missing(rubin.shares(known), df)
    columns = pd.DataFrame(figures, first.columns.index)
    tests = []
    for names in terms.values():
        contrasts = unit[columns.index.isin(names) & ~np.isnan(coef)]
        statistic, rank = chi_squared(
            contrasts @ np.nan_to_num(coef), rubin.joint(contrasts, known)[0]
        )
        least = np.nan
        if rank:
            statistic, least = rubin.as_f(
                statistic, rank, contrasts, known, first.covariance.clustered
            )
        tests.append((statistic, rank, least, special.fdtrc(rank, least, statistic)))
    controls = {
        t: list(dict.fromkeys(n for table in each for n in table.controls[t])) for t in terms
    }
    problems: dict[Note, list[str]] = {}
    for note, names in (item for table in each for item in table.problems.items()):
        problems[note] = list(dict.fromkeys([*problems.get(note, ()), *names]))
    table = pd.DataFrame(tests, list(terms), first.terms.columns)
    covariance = replace(first.covariance, root=root, rubin=rubin)
    return Debiased(columns, table, covariance, controls, problems, first.clusters)
