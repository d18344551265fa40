"""New data sets from a design: resampled, or drawn from a fitted model."""

from dataclasses import replace

import numpy as np

from .._design.design import Design, Grouping, Relatedness
from .._design.parts import main_only
from .._numerics.linear_algebra import times
from .._random.correlation.base import Correlation
from .._random.correlation.relatedness import powers_of
from .._random.correlation.serial import serial_model, units_of
from .._random.structure import parent_codes
from .._util import Array
from ..families._density import Density, observations
from ..updaters import Precision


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
        root = old.relatedness.vectors[levels] * np.sqrt(old.relatedness.values)
        values, vectors = np.linalg.eigh(root @ root.T * (copies[:, None] == copies))
        no_others = np.zeros((0, len(levels))), np.zeros(0)
        return replace(new, relatedness=Relatedness(values.clip(0), vectors, *no_others))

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
