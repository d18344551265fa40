"""Pool the estimates of several imputations into those of one fit, by Rubin's rules."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._design.design import Design, main_only
from .._util import Array, Note, mean_of
from .._vcov.covariance import Uncertainty
from .._vcov.rubin import Rubin, between_root, within_basis
from ..families import Family
from ..updaters._state import State
from .estimates import Estimates
from .fitting import Fitted


def pool_fits(
    designs: Sequence[Design], fits: Sequence[Fitted], each: Sequence[Estimates], family: Family
) -> Estimates:
    """Return the estimates of all tables together, given the fit and the estimates of each."""
    if len(each) == 1:
        return each[0]
    unshrunk = None
    if each[0].penalized:
        unshrunk = [_unshrunk_coefficients(fitted.marginal) for fitted in fits]
    pooled = pool_estimates(each, family, unshrunk)
    return replace(pooled, predictor=mean_of([_predictor(design, pooled) for design in designs]))


class _Factor(NamedTuple):
    """A root L of one factor's mean covariance. Each imputation's root is L times its `map`."""

    root: Array
    maps: list[Array]

    @classmethod
    def of(cls, roots: Sequence[Array]) -> "_Factor":
        if not roots[0].size:
            return cls(roots[0], list(roots))
        rotation, upper = np.linalg.qr(np.hstack(roots).T)
        maps = np.split(rotation.T * np.sqrt(len(roots)), len(roots), axis=1)
        # The posterior of the spherical effects is the first imputation's, so L must lie near its.
        left, _, right = np.linalg.svd(maps[0])
        return cls(
            upper.T @ left @ right / np.sqrt(len(roots)), [(left @ right).T @ a for a in maps]
        )

    def spherical(self, effects: Array) -> Array:
        """Return the spherical effects that give these effects, which are levels by effects."""
        sizes = np.maximum(np.linalg.norm(self.root, axis=1), 1e-300)
        return (effects / sizes) @ np.linalg.pinv(self.root / sizes[:, None]).T


def pool_estimates(
    each: Sequence[Estimates], family: Family, unshrunk: Sequence[Array] | None = None
) -> Estimates:
    """Return the mean estimates, with the covariance T. They have no likelihood.

    A column that only some fits hold is 0 in the others. The coefficients' B comes from the
    `unshrunk` ones if those are given, as their W does.
    """
    if len(each) == 1:
        return each[0]
    first = each[0]
    posteriors = [table.posterior for table in each]
    factors = [
        _Factor.of(roots) for roots in zip(*(posterior.precision.roots for posterior in posteriors))
    ]
    posterior = mean_of(posteriors)
    roots = tuple(factor.root for factor in factors)
    support = np.unique(np.concatenate([table.support for table in each]))
    spread = np.array(
        [posterior.coefficients for posterior in posteriors] if unshrunk is None else unshrunk
    )
    serial, edf, baseline = mean_of([(table.serial, table.edf, table.baseline) for table in each])
    if serial is not None:
        values = np.array([list(table.serial.values.values()) for table in each if table.serial])
        serial = replace(
            serial, errors=np.hypot(serial.errors, np.linalg.norm(between_root(values), axis=1))
        )
    return replace(
        first,
        posterior=posterior._replace(precision=replace(posterior.precision, roots=roots)),
        support=support,
        uncertainty=_uncertainty(each, family, factors, support, spread[:, support]),
        notes=_pooled_notes([table.notes for table in each]),
        llf=np.nan,
        ml_llf=None if first.ml_llf is None else np.nan,
        status=next((table.status for table in each if table.status != "converged"), "converged"),
        predictor=mean_of([table.predictor for table in each]),
        serial=serial,
        edf=edf,
        baseline=baseline,
        center=mean_of([table.center for table in each]),
    )


def _uncertainty(
    each: Sequence[Estimates], family: Family, factors: list[_Factor], support: Array, params: Array
) -> Uncertainty:
    """Return the root of T for all parameters, and how the effects follow them."""
    within = []
    between = []
    effects = []
    following = []
    complete_df = np.full((len(each), len(support)), np.nan)
    for m, table in enumerate(each):
        errors = table.uncertainty
        places = np.searchsorted(support, table.support)
        width = errors.coefficients.shape[1]
        rows = [np.zeros((len(support), width))]
        values = [params[m]]
        rows[0][places] = errors.coefficients
        complete_df[m, places] = table.nobs - len(table.support) if errors.df is None else errors.df
        means = table.posterior.effects.mean
        start = 0
        moved = []
        for factor, change, mean in zip(factors, errors.roots, means):
            rows.append(np.einsum("ijk,lj->ilk", change, factor.maps[m]).reshape(-1, width))
            values.append((factor.root @ factor.maps[m] @ factor.maps[m].T).ravel() / 2)
            part = errors.effects[start : start + mean.size]
            start = start + mean.size
            moved.append((factor.maps[m] @ part.reshape(*mean.shape, width)).reshape(-1, width))
        if errors.family is not None:
            rows.append(errors.family)
            values.append(table.density(family).free)
        within.append(np.vstack(rows))
        between.append(np.concatenate(values))
        following.append(np.vstack(moved))
        effects.append(np.concatenate([f.spherical(b).ravel() for f, b in zip(factors, means)]))

    bases = within_basis(within)
    root = np.c_[sum(map(np.matmul, within, bases)), between_root(np.array(between))]
    sizes = np.cumsum([len(support), *(factor.root.size for factor in factors)])
    coefficients, *roots, of_family = np.split(root, sizes)
    is_held = np.array([np.isin(support, table.support) for table in each])
    rubin = Rubin(len(each), np.where(is_held, complete_df, 0).sum(axis=0) / is_held.sum(axis=0))
    return Uncertainty(
        coefficients=coefficients,
        roots=tuple(
            block.reshape(*f.root.shape, root.shape[1]) for f, block in zip(factors, roots)
        ),
        effects=np.c_[sum(map(np.matmul, following, bases)), between_root(np.array(effects))],
        posterior=each[0].uncertainty.posterior,
        family=None if each[0].uncertainty.family is None else of_family,
        df=rubin.df(np.eye(len(support)), coefficients),
        rubin=rubin,
        clusters=each[0].uncertainty.clusters,
    )


def _unshrunk_coefficients(state: State) -> Array:
    """Return the user's coefficients after a Newton step without the lasso's penalty."""
    quadratic = state.integral.smoothed(state.active)
    k = len(state.active)
    step = np.linalg.lstsq(quadratic.information[:k, :k], quadratic.gradient[:k], rcond=None)[0]
    moved = np.zeros_like(state.coefficients)
    moved[state.active] = quadratic.origin[:k] + step
    support, matrix = state.problem.columns.to_user(state.active)
    return np.bincount(support, matrix @ moved[state.active], state.problem.columns.exog.shape[1])


def _predictor(design: Design, estimates: Estimates) -> Array:
    params = estimates.posterior.coefficients
    means = estimates.posterior.effects.mean
    effects = (np.einsum("nu,nu->n", g.exog, b[g.codes]) for g, b in zip(design.groupings, means))
    return sum(effects, design.offset + design.exog @ main_only(design.parts, params))


def _pooled_notes(each: Sequence[Sequence[Note]]) -> tuple[Note, ...]:
    """Return the notes of the first imputation, and the warnings that only later ones have."""

    def key(note: Note) -> str:
        return note.remedy or re.sub(r"(?<![\w.])\d[\d.,]*", "", note.message)

    by_key = {key(note): note for note in each[0]}
    for note in (note for notes in each[1:] for note in notes if note.is_warning):
        count = sum(key(note) in map(key, notes) for notes in each)
        message = f"In {count} of the {len(each)} imputations: {note.message}"
        by_key.setdefault(key(note), note.reworded(message))
    return tuple(by_key.values())
