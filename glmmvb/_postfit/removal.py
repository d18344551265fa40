"""What ``remove_data`` leaves of a fit: what its summary and its predictions for new rows need.

The rows go, and with them whatever describes a single one: the label, the effect and the means of a
group that has one row. So does all that was learnt of a dropped term, such as its knots and labels.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from .._fit.estimates import Estimates
from .._formula.variables import Origins
from .._specification.new_rows import Remaining
from .._specification.specification import Labels, Layout, Specification
from .._util import Array, Note
from .fit import Fit
from .prediction.new_groups import with_population


def without_rows(fit: Fit) -> tuple[Fit, dict[str, str]]:
    """Return what is left, and the new name of each column whose old one held a dropped label."""
    model = fit.candidates
    estimates = with_population(fit)
    remaining = _remaining(fit)
    reader = model.reader.reduced(remaining)
    names = _new_names(model.labels, model.reader.origins(), reader.origins())
    imputations = model.imputations and replace(model.imputations, others=(), gaps=None)
    labels = _reduced_labels(model.labels, remaining, names)
    model = Specification(None, labels, reader, model.options, imputations)
    estimates = replace(
        with_levels(estimates, remaining.levels),
        notes=renamed(estimates.notes, names),
        predictor=None,
        center=None if estimates.center is None else remaining.only_needed(estimates.center),
        baseline=estimates.baseline and estimates.baseline.without_rows(),
    )
    return replace(fit, candidates=model, estimates=estimates), names


def _remaining(fit: Fit) -> Remaining:
    labels = fit.labels
    layout = fit.candidates.layout if fit.candidates.has_rows else None
    columns = np.arange(len(labels.columns)) if fit.averaged else fit.estimates.support
    sources = dict(fit.candidates.reader.origins().means)
    columns = np.union1d(columns, [sources.get(j, j) for j in columns.tolist()]).astype(int)
    levels = [np.ones(len(factor.codes), dtype=bool) for factor in labels.levels]
    if layout is not None:
        _clear_single_rows(layout, levels)
    serial = fit.estimates.serial
    return Remaining(
        rows=labels.n_rows,
        columns=columns,
        names={labels.columns[j] for j in columns},
        effects=[set(names) for names in labels.effects],
        levels=levels,
        has_process=bool(serial and serial.series.latent and levels[-1].any()),
    )


def _clear_single_rows(layout: Layout, levels: list[Array]) -> None:
    for grouping, stays in zip(layout.groupings, levels):
        stays[: grouping.n_levels] = np.bincount(grouping.codes) > 1
    if layout.series and layout.series.latent:  # its values predict only together
        levels[-1][:] = levels[-1].all()


def _new_names(labels: Labels, before: Origins, after: Origins) -> dict[str, str]:
    names: dict[str, str] = {}
    if before.fixed is None or after.fixed is None:
        return names
    codings = zip(sum(before.effects, (before.fixed,)), sum(after.effects, (after.fixed,)))
    for old, new in codings:
        names |= {one: other for one, other in zip(old.names, new.names) if one != other}
    for mean, source in before.means:
        name = labels.columns[source]
        if name in names:
            names[labels.columns[mean]] = labels.columns[mean].replace(name, names[name])
    return names


def _reduced_labels(labels: Labels, remaining: Remaining, names: Mapping[str, str]) -> Labels:
    def anonymous(old: Sequence[str], stay: set[str]) -> tuple[str, ...]:
        return tuple(name if name in stay else names.get(name, name) for name in old)

    terms = (
        replace(term, curves=(term.name,) * len(term.curves))
        if labels.columns[term.columns[0]] in names
        else term
        for term in labels.terms
    )
    fields = {
        name: tuple(recipe.without_tables(labels.n_rows) for recipe in recipes)
        for name, recipes in labels.fields.items()
    }
    return replace(
        labels,
        columns=anonymous(labels.columns, remaining.names),
        terms=tuple(terms),
        effects=tuple(map(anonymous, labels.effects, remaining.effects)),
        levels=tuple(
            factor.keeping(stays) for factor, stays in zip(labels.levels, remaining.levels)
        ),
        index=None,
        left_out=(),
        fields=fields,
    )


def renamed(notes: Sequence[Note], names: Mapping[str, str]) -> tuple[Note, ...]:
    """Return the notes with the new names of columns, which they quote."""

    def rewrite(note: Note) -> Note:
        for old, new in names.items():
            note = note.reworded(note.message.replace(repr(old), repr(new)))
        return note

    return tuple(map(rewrite, notes))


def with_levels(estimates: Estimates, levels: Sequence[Array]) -> Estimates:
    """Return the estimates with the effects of these levels alone, given a mask for each factor."""
    effects = estimates.posterior.effects
    errors = estimates.uncertainty
    serial = estimates.serial
    masks = [np.repeat(stays, mean.shape[1]) for stays, mean in zip(levels, effects.mean)]
    places = np.flatnonzero(np.concatenate(masks))
    effects = replace(
        effects,
        mean=tuple(part[stays] for part, stays in zip(effects.mean, levels)),
        cov=tuple(part[stays] for part, stays in zip(effects.cov, levels)),
    )
    root = errors.posterior and errors.posterior.of_effects(places)
    if serial and serial.series.latent and not levels[-1].any():
        series = replace(serial.series, times=np.zeros(0))
        serial = replace(serial, series=series, groups=np.zeros(0, dtype=int))
        root = root and root._replace(chain=None)
    return replace(
        estimates.with_factors(effects=effects),
        uncertainty=replace(errors, effects=errors.effects[places], posterior=root),
        serial=serial,
    )


def without_groups(estimates: Estimates) -> Estimates:
    """Return what a row without random effects needs of the estimates."""
    none = [np.zeros(len(mean), dtype=bool) for mean in estimates.posterior.effects.mean]
    return replace(
        with_levels(estimates, none), predictor=None, baseline=None, notes=(), center=None
    )
