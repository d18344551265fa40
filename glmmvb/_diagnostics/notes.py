"""What a user must be told about a fit."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._design.basis import build_basis
from .._design.design import (
    Design,
    Term,
    names_of,
    part_of,
    prefix,
    term_names,
    without_group_means,
)
from .._fit.estimates import Estimates
from .._fit.fitting import Fitted, convergence_status, working_at
from .._fit.options import Options
from .._fit.restrictions import (
    updater_notes,
)
from .._integrate.gaussian import GaussianIntegral
from .._integrate.refinement import gradient_error
from .._integrate.working_model import WorkingModel
from .._priors import Priors
from .._select.rule import TermTests, robust_evidence
from .._util import Array, InfeasibleModel, Note, listing
from .._vcov.clustering import splits_relatives
from .._vcov.covariance import UNDETERMINED, error_root
from .._vcov.design_effects import OVERDISPERSED, overdispersion
from .._vcov.variance_parameters import variance_inflation
from ..families._base import traits
from ..families._parameter import ZERO, parameter_name, parts_of
from .boundaries import (
    _capacity,
    _family_boundaries,
    _serial_boundary,
    _variance_boundaries,
    separating,
)
from .misfit import cox_notes, evidence_notes
from .remedies import Remedies, Spelling

# --------------------------------------------------------------------------------------------------
# What a user must be told about further predictors, and about one that the model lacks.

_CLEAR = 0.002  # the chance that a right model is told to let its zeros depend on some term
_FAR = 25.0  # from the null fit: a factor of 1e11 in a variance, which only an exact fit gives
# Below this mean over its dispersion, a count's mean deviance is no longer within 15% of it.
_SPARSE, _MANY_SPARSE = 0.4, 0.1  # and the share of such rows that misleads


def part_boundaries(design: Design, working: WorkingModel, separated: list[str]) -> Iterator[str]:
    """Say where a further predictor takes its parameter to the edge of its range.

    There its error is huge, unless the model fits those rows exactly.
    """
    predictors = working.point.density.predictors
    if predictors is None:
        return
    columns = working.problem.columns
    active = working.active
    root = error_root(working)[0][: len(active)]
    n = len(design.y)
    errors = np.linalg.norm(columns.subset(active).times(root)[n:], axis=1).reshape(-1, n)
    distances = np.abs(predictors - working.problem.null_density.levels()[:, None])
    for part, at_the_edge in zip(design.parts, (errors > UNDETERMINED) | (distances > _FAR)):
        is_named = any(name.startswith(prefix(part.name)) for name in separated)
        count = np.count_nonzero(at_the_edge)
        if count and not is_named:
            rows = "all" if count == n else f"{count:,} of the"
            yield (
                f"In {rows} rows the family's {parameter_name(working.family, part.name)!r} is on "
                f"the boundary, or the data do not determine it. The coefficients of "
                f"{part.name}_formula then mean little: use fewer terms there, or a simpler family."
            )


def sparse_quasi_notes(design: Design, working: WorkingModel) -> Iterator[Note]:
    """Warn where a quasi-likelihood's dispersion follows the mean only because counts are small."""
    if not (design.parts and traits(working.family).quasi):
        return
    family, _, dispersion = working.point.density.on(working.problem.observed)
    is_sparse = family.mean(working.predictor()[0]) < _SPARSE * dispersion
    share = np.average(is_sparse, weights=design.frequency)
    if share > _MANY_SPARSE:
        finding = (
            f"In {share:.0%} of the rows the mean is small beside the dispersion. There the "
            "quasi-likelihood understates it, so terms of the mean can pass for its own."
        )
        yield Note.advising("approximation", finding, "family='negativebinomial'")


def zero_notes(remedies: Remedies, fitted: Fitted) -> Iterator[Note]:
    """Warn if the probability of a zero has no formula, and clearly depends on a kept term."""
    design = remedies.design
    if ZERO not in parts_of(fitted.working.family) or ZERO in names_of(design.parts):
        return
    names: list[str] = []
    with suppress(InfeasibleModel, np.linalg.LinAlgError):
        names = _driving_the_zeros(design, fitted)
    if names:
        finding = (
            f"The share of zeros clearly depends on {listing(names, 3)}, but the model has one "
            "for all rows, so its means are wrong."
        )
        yield Note.advising("misfit", finding, remedies.zero_formula(names))


def _driving_the_zeros(design: Design, fitted: Fitted) -> list[str]:
    """Return the kept terms whose score test for the zeros rejects, with its design effect."""
    working = fitted.working
    values = fitted.values
    support = fitted.support[part_of(design.parts, fitted.support) == 0]
    kept = _only(design, support, working)
    width = len(support)
    # The zeros get the same columns, beside an intercept that makes the main one redundant.
    terms = [Term("", (0,)), *(term.shifted(1, 0) for term in kept.terms)]
    exog = np.c_[np.ones(len(design.y)), kept.exog]
    wider = kept.with_part(ZERO, ("", *kept.names), terms, exog, np.zeros(len(exog)))
    basis = build_basis(wider, None, True, False, True)
    if not basis.terms.count:
        return []
    start = np.r_[
        values.params[support], working.density.with_parts((ZERO,)).levels(), np.zeros(width)
    ]
    options = Options(working.problem.family, Priors())
    null = working_at(wider, options, basis, replace(values, params=start))
    evidence = robust_evidence(null, null.integral.quadratic(np.arange(basis.columns.width)))
    pvalues = evidence.pvalue()[: basis.terms.count]
    clear = np.argsort(pvalues)[: np.count_nonzero(pvalues < _CLEAR / len(pvalues))]
    owner = np.full(len(wider.names), -1)
    owner[basis.columns.source] = basis.terms.owner
    return term_names(owner[width + 1 :], clear, kept.names, kept.terms)


def _only(design: Design, columns: Array, working: WorkingModel) -> Design:
    """Return the design of these main columns, unpenalized, with any parts held as they are."""
    places = {j: place for place, j in enumerate(columns.tolist())}
    terms = (Term(t.name, tuple(places[j] for j in t.columns if j in places)) for t in design.terms)
    predictors = working.point.density.predictors
    return replace(
        design,
        exog=design.dense(columns),
        names=tuple(design.names[j] for j in columns),
        terms=tuple(term for term in terms if term.columns),
        unpenalized=tuple(places.values()),
        constant=design.constant[columns],
        parts=tuple(replace(part, columns=range(0), constant=np.zeros(0)) for part in design.parts),
        part_offsets=None if predictors is None else predictors.T,
    )


# --------------------------------------------------------------------------------------------------
# Warn where the normal parts of q(b) may have moved the estimates.

# Errors from which a conclusion may change: in standard errors, and as a share of a variance.
_COEFFICIENT, _VARIANCE = 0.3, 0.15
# The estimate is one Newton step, on a likelihood that flattens as a variance grows. So it
# falls short, by up to about this factor where it matters.
_MARGIN = 1.25
_NEAR_ZERO = 0.1  # standard errors; a smaller move of a variance is a large share only of nothing


def approximation_notes(design: Design, working: WorkingModel) -> list[Note]:
    """Estimate where the exact likelihood has its maximum, and return a note if that is far."""
    integral = working.integral.given_baseline
    problem = working.problem
    if not isinstance(integral, GaussianIntegral) or not integral.maximal:
        return []
    gradient = gradient_error(integral)
    if gradient is None:
        return []
    root = error_root(working)[0]
    k = len(working.active)
    move = _MARGIN * root @ (gradient @ root)
    findings = []

    support, matrix = problem.columns.to_user(working.active)
    shifts = np.abs(matrix @ move[:k]) / np.sqrt(((matrix @ root[:k]) ** 2).sum(axis=1))
    if shifts.max(initial=0.0) > _COEFFICIENT:
        name = design.names[support[shifts.argmax()]]
        findings.append(f"the coefficient of {name!r} by {shifts.max():.1f} standard errors")

    changes = problem.unpack_roots(move[k:])
    errors = problem.unpack_roots(root[k:])
    for f, (grouping, covariance) in enumerate(
        zip(design.groupings, problem.structure.covariances)
    ):
        now = covariance.to_user(working.point.roots[f])
        variance = (now**2).sum(axis=1)
        change = 2 * (now * covariance.to_user(changes[f])).sum(axis=1)
        gradients = 2 * np.einsum("ij,ik,kjl->il", now, covariance.transform, errors[f])
        real = np.abs(change) > _NEAR_ZERO * np.sqrt((gradients**2).sum(axis=1))
        shares = np.where(real & (variance > 0), np.abs(change) / variance, 0)
        if shares.max(initial=0.0) > _VARIANCE:
            name = grouping.names[shares.argmax()]
            findings.append(f"the variance of {name!r} in {grouping.name!r} by {shares.max():.0%}")
    if not findings:
        return []
    message = f"q(b) is approximate, and may have moved {', and '.join(findings)}, or more. "
    if design.series:
        message += "A latent process needs more data at each time than a few binary rows or zeros."
    else:
        message += "Fewer random effects, or only nested ones, are fitted exactly."
    return [Note("approximation", message)]


# --------------------------------------------------------------------------------------------------
# What a user must be told about a fit.

_TOO_SMALL = 1.15  # a factor in a standard error at which a 95% interval covers in 91%
_REASONS = {
    "maxiter": "it reached maxiter. Raise maxiter, or simplify the random effects.",
    "stopped": "the callback stopped it.",
    "stalled": "no step raised the objective. A variance may be infinite or not identified: "
    "simplify the random effects.",
    "diverged": "the next update was not finite, and the last finite one is shown.",
    "drift": "it drifts. The objective falls while the variance of the random effects grows, as "
    "happens when q(b) is centered on the mode. Do not use these estimates; the default method "
    "does not drift.",
    "coarse": "the finest grid leaves an error of {error:.2g} in the log-likelihood. The variance "
    "of the random effects may be infinite.",
}
# Where the likelihood of a series has no maximum, by its kind and by whether it is latent.
_UNBOUNDED = {
    ("us", False): "the groups with all visits are no more than the visits and the columns "
    "together. Use fewer of either, or ar1 or cs",
    ("cs", False): "the terms can fit the means of the largest groups. Use (1 | group) instead",
    ("ar1", True): "the process takes the place of the family's own noise. Use a family without "
    "a dispersion",
}


def convergence_notes(fitted: Fitted) -> list[Note]:
    """Return a note if the fit did not converge."""
    status = convergence_status(fitted)
    if status == "converged":
        return []
    reason = _REASONS[status].format(error=fitted.working.effects.error)
    series = fitted.design.series
    if series and status != "stopped" and (cause := _UNBOUNDED.get((series.kind, series.latent))):
        reason += f" With {series.name} there is no maximum if {cause}."
    count = len(fitted.run.history)
    return [Note("convergence", f"The fit did not converge after {count} iterations: {reason}")]


def separation_note(names: Sequence[str]) -> Note:
    """Return the note on columns that separate the responses."""
    message = (
        f"Separation: {listing(names)} predicts some responses perfectly, so its coefficient and "
        "standard error mean little."
    )
    return Note("separation", message)


def diagnose(fitted: Fitted, misfit: Sequence[Note] = ()) -> tuple[Note, ...]:
    """Return a note for each problem, with those on the model's `misfit` if that was tested."""
    status = convergence_status(fitted)
    working = fitted.working
    design = fitted.design
    notes = convergence_notes(fitted)
    names = listing(without_group_means(design.names[j] for j in fitted.redundant), most=5)
    if names:
        message = "Redundant columns (empty, constant, or determined by others) are set to 0"
        notes.append(Note("redundant", f"{message}: {names}."))
    separated = separating(design, working)
    if separated:
        notes.append(separation_note(separated))
    boundaries = [*_variance_boundaries(design, working), *_serial_boundary(design, working)]
    boundaries += [*_family_boundaries(working), *_capacity(working)]
    boundaries += part_boundaries(design, working, separated)
    notes += [Note("boundary", message) for message in boundaries]
    notes += misfit
    if not any(note.kind == "remark" for note in misfit):
        notes += _overdispersion(Remedies(design, fitted.options), working)
    if status == "converged" and fitted.is_maximal:
        notes += approximation_notes(design, working)
    if fitted.options.updaters and status == "converged":
        notes += updater_notes(fitted)
    return tuple(notes)


def _overdispersion(remedies: Remedies, working: WorkingModel) -> Iterator[Note]:
    # Only counts can vary more than their family allows, and the statistic knows no mixture.
    design = remedies.design
    if working.problem.has_parameters or design.parts or (design.y * design.trials).max() <= 1:
        return
    excess = overdispersion(working)
    if excess > OVERDISPERSED:
        finding = (
            f"The data vary {excess:.1f} times as much as the {working.family.name} family allows."
        )
        yield Note.advising("remark", finding, remedies.more_variable_family())


@np.errstate(all="ignore")
def all_notes(
    fitted: Fitted,
    tests: TermTests | None,
    estimates: Estimates,
    spelling: Spelling,
) -> tuple[Note, ...]:
    """Return the notes of `diagnose`, with those that need the tests and the standard errors."""
    if estimates.status != "converged":
        return diagnose(fitted)
    design = fitted.design
    remedies = Remedies(design, fitted.options, spelling)
    df = estimates.uncertainty.df
    misfit = [*zero_notes(remedies, fitted), *sparse_quasi_notes(design, fitted.working)]
    misfit += evidence_notes(remedies, fitted, tests) if tests else []
    if df is not None and np.isnan(df).any():
        names = listing(design.names[j] for j in estimates.support[np.isnan(df)])
        message = (
            "rests on single clusters, so its cluster-robust error is too small and has no test"
        )
        misfit.append(Note("misfit", f"The coefficient of {names} {message}."))
    misfit += cox_notes(design, fitted.working, estimates.support)
    if fitted.options.cov_type == "cluster":
        misfit += _split_relatives(design)
    return diagnose(fitted, [*misfit, *_estimated_weights(design, fitted, estimates)])


def _split_relatives(design: Design) -> Iterator[Note]:
    for factor in design.groupings:
        if splits_relatives(factor, design.clusters):
            message = (
                f"Some relatives in {factor.name!r} lie in different clusters. The cluster-robust "
                "errors trust the model for their dependence."
            )
            yield Note("misfit", message)


def _estimated_weights(design: Design, fitted: Fitted, estimates: Estimates) -> Iterator[Note]:
    is_adjusted = fitted.options.debiased or estimates.uncertainty.unadjusted is not None
    if design.series is None or is_adjusted:
        return
    factors = np.sqrt(variance_inflation(fitted.working))
    worst = np.argsort(-factors)[: np.count_nonzero(factors > _TOO_SMALL)]
    names = listing(design.names[j] for j in estimates.support[worst])
    if names:
        finding = (
            f"The standard errors of {names} are too small, by a factor of up to "
            f"{factors.max():.2f}, since {design.series.name} is estimated from so few groups."
        )
        yield Note.advising("approximation", finding, "debias()")
