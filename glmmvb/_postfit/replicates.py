"""New data sets from a design, and the fit of each. This imports neither pandas nor statsmodels."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._design.basis import stands_in
from .._design.design import Design, Grouping, main_only
from .._fit.estimates import covariance_roots
from .._fit.fitting import convergence_status, fit_tables
from .._fit.options import Options
from .._fit.parameterization import parameterized
from .._fit.rows import own_rows
from .._fit.slopes import fit_with_slopes
from .._numerics import times
from .._random.correlation import Correlation, powers_of
from .._random.serial import serial_model, units_of
from .._random.structure import parent_codes
from .._util import Array
from ..families._density import Density, observations
from ..updaters._factors import Precision

# --------------------------------------------------------------------------------------------------
# New data sets from a design: resampled, or drawn from a fitted model.


def outermost(design: Design) -> Array | None:
    """Return the codes of the clusters, unless they are crossed, or are related levels."""
    factors = design.clusters or design.groupings
    outer = min(factors, key=lambda grouping: grouping.n_levels)
    nested = all(parent_codes(inner, outer) is not None for inner in factors)
    independent = not any(grouping.relatedness for grouping in factors)
    return outer.codes if nested and independent else None


def resample(rng: np.random.Generator, design: Design, codes: Array) -> Design:
    """Draw whole clusters with replacement; the groups within each copy are new ones."""
    sizes = np.bincount(codes)
    drawn = rng.integers(len(sizes), size=len(sizes))
    copy = np.repeat(np.arange(len(drawn)), sizes[drawn])
    within = np.arange(len(copy)) - (np.cumsum(sizes[drawn]) - sizes[drawn])[copy]
    rows = np.argsort(codes, kind="stable")[(np.cumsum(sizes) - sizes)[drawn][copy] + within]

    def labels(grouping: Grouping) -> Array:
        is_within = parent_codes(grouping, replace(grouping, codes=codes)) is not None
        return copy * grouping.n_levels * is_within + grouping.codes[rows]

    def with_relatives(old: Grouping, new: Grouping) -> Grouping:
        """Levels keep their relatedness within a copy, and have none across copies."""
        if old.relatedness is None:
            return new
        copies, levels = np.divmod(np.unique(labels(old)), old.n_levels)
        return replace(new, relatedness=old.relatedness.among(levels, copies[:, None] == copies))

    drawn_rows = design.take_rows(rows, labels)
    groupings = tuple(map(with_relatives, design.groupings, drawn_rows.groupings))
    return replace(drawn_rows, groupings=groupings)


def _serial_correlation(design: Design, precision: Precision) -> Correlation:
    assert design.series is not None
    model = serial_model(design.series, *units_of(design.series, design.groupings))
    return model.at(precision.serial)


def draw_predictor(
    rng: np.random.Generator, design: Design, params: Array, precision: Precision
) -> Array:
    """Return the linear predictor with new random effects."""
    eta = design.offset + times(design.exog, main_only(design.parts, params))
    for grouping, root in zip(design.groupings, precision.roots):
        effects = rng.standard_normal((grouping.n_levels, root.shape[1])) @ root.T
        if grouping.relatedness:
            effects = powers_of(grouping.relatedness).color(effects)
        if design.series and design.series.latent and grouping is design.groupings[-1]:
            effects = _serial_correlation(design, precision).color(effects)
        eta += np.einsum("nu,nu->n", grouping.exog, effects[grouping.codes])
    return eta


def draw_response(
    rng: np.random.Generator, design: Design, density: Density, eta: Array, precision: Precision
) -> Array:
    """Return new responses about a linear predictor."""
    y = density.draw(rng, eta, observations(density.family, design.response), design.trials)
    if design.series is None or design.series.latent:
        return y
    return eta + _serial_correlation(design, precision).color(y - eta)


def redraw(
    rng: np.random.Generator,
    design: Design,
    density: Density,
    params: Array,
    precision: Precision,
) -> Design:
    """Draw new random effects and responses; a row of frequency f gives f draws."""
    if (design.frequency != 1).any():
        counts = design.frequency.astype(int)
        rows = np.repeat(np.arange(len(counts)), counts)
        design = design.take_rows(rows, lambda grouping: grouping.codes[rows])
        design = replace(design, frequency=np.ones(len(rows)))
    eta = draw_predictor(rng, design, params, precision)
    density = density.with_predictors(design.further_predictors(params))
    return replace(design, y=draw_response(rng, design, density, eta, precision))


# --------------------------------------------------------------------------------------------------
# What a bootstrap worker runs. It imports neither pandas nor statsmodels, so it starts fast.

_ALL_COLUMNS = 500  # up to which any column may stand in for a lost one


class Job(NamedTuple):
    """What every replicate needs."""

    designs: list[Design]
    kept: Array | None  # of its candidate slopes, by the fit itself
    options: Options
    support: Array | None  # the columns of an unpenalized fit
    refit: bool
    clusters: Array | None  # to resample; None draws from the fitted model below
    params: Array
    precision: Precision
    density: Density
    further: dict[str, float]  # as in `Replicate`
    redundant: Array  # the columns that the fit itself has set to 0


class Replicate(NamedTuple):
    """The coefficients that are not 0, with NaN for the unknown, and the variance components."""

    columns: Array
    values: Array
    roots: tuple[Array, ...]
    further: dict[str, float]  # the parameters of the family and of a serial correlation
    kept: Array | None  # of the candidate slopes


def run_replicate(job: Job, seed: np.random.SeedSequence) -> Replicate | str:
    """Return a replicate, or the reason why it failed."""
    rng = np.random.default_rng(seed)
    try:
        # The tables take turns, so the replicates also vary as the imputations do.
        design = job.designs[seed.spawn_key[-1] % len(job.designs)]
        if job.clusters is None:
            design = redraw(rng, design, job.density, job.params, _all_effects(job))
        else:
            design = resample(rng, design, job.clusters)
        if design.y.min() == design.y.max():
            return "the response is constant"
        chosen = None
        if design.gaps and job.support is None:
            rows, chosen = own_rows(design, job.options, design.on_rows)
            design = design.on_rows(rows.stays)
        model = parameterized(design, job.options)
        (fitted,), slopes = chosen or fit_with_slopes(
            [model.design], model.options, model.support(job.support)
        )
        design = fitted.design
        unknown = _not_estimable(design, fitted.redundant, job.redundant)
        if job.refit and convergence_status(fitted) == "converged":
            (fitted,) = fit_tables([design], model.options, fitted.support)
    except NotImplementedError:  # the family cannot draw at all
        raise
    except Exception as error:  # one bad replicate must not lose the others
        return f"{type(error).__name__}: {error}"
    if convergence_status(fitted) != "converged":
        return f"not converged ({convergence_status(fitted)})"
    values = fitted.values
    working = fitted.working
    params = values.params
    params[unknown] = np.nan
    params, density = model.reported(params, working.density)
    roots = covariance_roots(working)
    kept = None if slopes is None else slopes["selected"]
    further = density.named()
    serial = working.problem.structure.serial
    further |= serial.named(values.serial, density.dispersion) if serial else {}
    return Replicate(np.flatnonzero(params), params[params != 0], roots, further, kept)


def _all_effects(job: Job) -> Precision:
    """Return the fitted q(Q), with a row of zeros for each effect that was dropped."""
    if job.kept is None:
        return job.precision
    parts = zip(job.designs[0].groupings, job.designs[0].effects(job.kept), job.precision.roots)
    roots = tuple(np.eye(len(g.names))[:, kept_effects] @ root for g, kept_effects, root in parts)
    return replace(job.precision, roots=roots)


def _not_estimable(design: Design, redundant: Array, anyway: Array) -> Array:
    """Return the columns that have become redundant, and those that stand in for them.

    Without the rows of its reference level, say, each column of a factor means something else.
    """
    lost = np.setdiff1d(redundant, anyway)
    if not len(lost):
        return lost
    same_terms = [
        j for term in design.terms if np.isin(term.columns, lost).any() for j in term.columns
    ]
    wide = len(design.names) > min(_ALL_COLUMNS, len(design.y) / 2)
    others = np.union1d(same_terms, design.unpenalized) if wide else np.arange(len(design.names))
    others = np.setdiff1d(others, redundant).astype(int)
    return np.union1d(lost, others[stands_in(design, others, lost).any(axis=1)])
