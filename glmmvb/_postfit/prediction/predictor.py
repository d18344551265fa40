"""The linear predictor and the mean of some rows, with their errors and intervals."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse, special

from ..._design.design import main_only, part_of, part_predictors
from ..._fit.estimates import Estimates
from ..._numerics import bisect, rule
from ..._random.structure import group_sums
from ..._specification.new_rows import NewRows
from ..._util import ROW, Array
from ..._vcov.wald import MOST_DF, satterthwaite
from ...families import CensoredGaussian, Family
from ...families._base import pieces, traits, unknown_fields, with_fields
from ...families._density import Density, observations

# --------------------------------------------------------------------------------------------------
# Quantiles of a new response, whose linear predictor is itself uncertain.

# Grids of the predictor, in its standard deviations. The coarse one is as good as exact unless the
# response has much less noise than that, which the second shows. Without any noise, the fine one
# errs by half of its spacing.
_COARSE, _CHECKING, _FINE, _REACH = 0.4, 0.13, 0.02, 6.0
_TOLERANCE = 1e-3  # of a tail's probability
_HALVINGS, _DOUBLINGS = 40, 200  # of a bracket


def response_quantile(
    density: Density, eta: Array, spread: Array, fields: dict[str, Array], probability: float
) -> Array:
    """Return a quantile of y in each row, where η is normal with this mean and deviation.

    With trials among the `fields`, y is their share.
    """
    family = density.of_rows({})[0]
    if traits(family).quadratic:
        deviation = np.sqrt(spread**2 + density.by_row[0] / fields.get("var_weights", 1.0))
        return family.mean(eta) + special.ndtri(probability) * deviation
    if isinstance(family, CensoredGaussian):
        latent = eta + special.ndtri(probability) * np.sqrt(spread**2 + family.scale)
        return np.clip(latent, family.lower, family.upper)
    out = np.full(len(eta), np.nan)
    known = np.flatnonzero(~np.isnan([eta + spread, *fields.values()]).any(axis=0))
    slack = _TOLERANCE * min(probability, 1 - probability)

    def mixture(rows: Array, spacing: float) -> _Mixture:
        row_fields = {name: values[rows] for name, values in fields.items()}
        return _Mixture(density, eta[rows], spread[rows], row_fields, spacing)

    for some in pieces(len(known), int(_REACH / _COARSE)):
        rows = known[some]
        out[rows] = mixture(rows, _COARSE).quantile(probability)
        below, through = mixture(rows, _CHECKING).cdf(out[rows])
        rows = rows[(below > probability + slack) | (through < probability - slack)]
        if len(rows):
            out[rows] = mixture(rows, _FINE).quantile(probability)
    return out


class _Mixture:
    """The distribution of y in some rows, averaged over a grid of their predictors."""

    def __init__(
        self, density: Density, eta: Array, spread: Array, fields: dict[str, Array], spacing: float
    ) -> None:
        points = np.linspace(-_REACH, _REACH, round(2 * _REACH / spacing) + 1)
        self.density = density
        self.weights = special.softmax(-(points**2) / 2)
        self.means = density.of_rows(fields)[0].mean(eta + points[:, None] * spread)
        self.trials = fields.get("trials", np.ones(len(eta)))
        self.fields = fields | {"trials": self.trials}

    def cdf(self, y: Array) -> tuple[Array, Array]:
        """Return P(Y < y) and P(Y <= y)."""
        count = len(self.weights)
        record = {name: np.tile(values, count) for name, values in (self.fields | {"y": y}).items()}
        family, y, dispersion = self.density.on(observations(self.density.family, record))
        below, through = family.cdf(y, self.means.ravel(), record["trials"], dispersion)
        return self.weights @ below.reshape(count, -1), self.weights @ through.reshape(count, -1)

    def quantile(self, probability: float) -> Array:
        """Return the least y that reaches the probability, by bisection on y times the trials."""
        least, most = (bound * self.trials for bound in self.density.family.bounds)
        center = self.means[len(self.means) // 2] * self.trials
        below, through = self.cdf(np.clip(np.round(center), least + 1, most) / self.trials)
        is_count = bool((through > below).any())

        def reaches(count: Array) -> Array:
            return self.cdf(count / self.trials)[1] >= probability

        ends = []
        center = np.round(center) if is_count else center
        for sign, bound in ((-1, least), (1, most)):
            step = np.ones(len(center)) if is_count else np.where(center, np.abs(center), 1.0)
            for _ in range(_DOUBLINGS):
                end = np.clip(center + sign * step, least, most)
                short = (reaches(end) == (sign < 0)) & (end != bound)
                if not short.any():
                    break
                step[short] *= 2
            ends.append(end)
        low = ends[0]
        high = np.where(reaches(ends[0]), *ends)
        return bisect(reaches, low, high, _HALVINGS, whole=is_count) / self.trials


# --------------------------------------------------------------------------------------------------
# The linear predictor and the mean of some rows, with their standard errors.

Outcome = Callable[[Family, Array], Array]  # what is predicted, as a function of the predictor
Nodes = Iterable[tuple[Any, float]]  # points, each one number or one for each row, with weights
_STEP = 1e-3  # of the differences in the predictor, as a share of its own spread


def _divide(top: Array, bottom: Array) -> Array:
    """Divide, with 0 where the mean is too flat to show a slope."""
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom != 0)


def mean_response(family: Family, eta: Array) -> Array:
    return family.mean(eta)


def normal_nodes(variance: Array) -> Nodes:
    """Return enough nodes of a standard normal for noise of these variances."""
    return zip(*rule(int(np.clip(20 * np.nanmax(variance, initial=0), 30, 200))))


def population_nodes(estimates: Estimates, variance: Array) -> Nodes:
    """Return the nodes of the population of groups, which is normal if it is not known."""
    return normal_nodes(variance) if estimates.population is None else zip(*estimates.population)


def averaged(outcome: Outcome, family: Family, eta: Array, variance: Array, nodes: Nodes) -> Array:
    """Return an outcome, averaged over noise in the predictor."""
    spread = np.sqrt(variance)
    return sum((w * outcome(family, eta + x * spread) for x, w in nodes), np.zeros(()))


def of_levels(values: Array, codes: Array) -> Array:
    """Return the values of each row's level, and zeros for a new one."""
    return np.concatenate([values, np.zeros((1, *values.shape[1:]))])[codes]


def _typical(estimates: Estimates) -> list[float]:
    """Return the multiple of each factor's variance that a new level without relatives has."""
    count = len(estimates.posterior.precision.roots)
    return [value or 1.0 for value in estimates.diagonals] or [1.0] * count


def row_variances(estimates: Estimates, exog_re: Sequence[Array]) -> Array:
    """Return the variance that a new level adds to the predictor, as factors by rows."""
    factors = zip(_typical(estimates), exog_re, estimates.posterior.precision.roots)
    return np.array([k * ((z @ root) ** 2).sum(axis=1) for k, z, root in factors])


class Predictor:
    """The linear predictor of some rows: "conditional", at "zero" effects, or "marginal".

    The family holds its fitted parameters, and is given the rows' fields and further predictors.
    """

    further: Array | None = None  # the predictors of the model's parts, as parts by rows

    def __init__(self, estimates: Estimates, family: Family, rows: NewRows, mode: str) -> None:
        self.estimates = replace(estimates, predictor=None, baseline=None)  # it may be pickled
        self.rows = rows
        self.mode = mode
        self.family = with_fields(family, rows.fields)
        posterior = estimates.posterior
        self.exog = rows.exog[:, estimates.support]
        parts = estimates.parts
        if parts:
            self.exog = self.exog * (part_of(parts, estimates.support) == 0)
            params = posterior.coefficients
            support = estimates.support
            self.further = part_predictors(parts, rows.exog, params, support, rows.part_offsets)
            self.family = self._density.of_rows({})[0]
        self.loaded = [z @ root for z, root in zip(rows.exog_re, posterior.precision.roots)]
        eta = self.exog @ posterior.coefficients[estimates.support] + rows.offset
        if mode == "conditional":
            for z, codes, mean in zip(rows.exog_re, rows.codes, posterior.effects.mean):
                eta = eta + np.einsum("nu,nu->n", z, of_levels(mean, codes))
        if rows.borrowed is not None:
            eta = eta + rows.borrowed @ np.concatenate([m.ravel() for m in posterior.effects.mean])
        if np.isinf(eta).any():
            raise ValueError(f"Row {rows.index[np.isinf(eta).argmax()]} holds an infinite value.")
        self.eta = np.where(rows.missing, np.nan, eta)
        self.variance: Array | None = None
        if mode == "marginal":
            self.variance = row_variances(estimates, rows.exog_re).sum(axis=0)

    @property
    def _density(self) -> Density:
        return self.estimates.density(self.family).with_predictors(self.further)

    def nodes(self, variance: Array) -> Nodes:
        """Return the standardized noise that marginal rows are averaged over."""
        return normal_nodes(variance)

    def _averaged(self, outcome: Outcome, family: Family, eta: Array) -> Array:
        with np.errstate(invalid="ignore"):
            if self.variance is None:
                return outcome(family, eta)
            return averaged(outcome, family, eta, self.variance, self.nodes(self.variance))

    def mean(self, shift: Array | float = 0.0, outcome: Outcome = mean_response) -> Array:
        """Return the mean response, or another outcome, at the predictor plus `shift`."""
        return self._averaged(outcome, self.family, self.eta + shift)

    def prediction(self, outcome: Outcome = mean_response) -> Array:
        """Return the point prediction of an outcome."""
        return self.mean(0.0, outcome)

    def mean_at(self, multiple: Any) -> Array:
        """Return the mean at the end of its interval of so many standard errors.

        Each predictor moves by its regression on the mean's linear approximation. So the end is
        right to the first order, and lies within the mean's range.
        """
        if self.further is None:
            return self.mean(multiple * self.standard_error(of_mean=True))
        (error, rest) = self._errors
        (slope, more) = self._through_nuisance(mean_response)
        whole = slope[:, None] * error + more
        size = np.sqrt((whole**2).sum(axis=1) + slope**2 * rest)
        shifts = multiple * _divide(np.einsum("knr,nr->kn", self._further_roots, whole), size)
        # What the further predictors do not explain of the mean's change is left to the main one.
        left = multiple * size - (self.further_slopes() * shifts).sum(0)
        family = self._density.with_predictors(self.further + shifts).of_rows({})[0]
        return self._averaged(mean_response, family, self.eta + _divide(left, slope))

    def standard_error(self, of_mean: bool) -> Array:
        """Return the standard error of the predictor, or of the shift that moves the mean alike."""
        error, rest = self._errors
        error = self.shift_root() if of_mean else error
        return np.sqrt((error**2).sum(axis=1) + rest) + 0 * self.eta

    def shift_root(self) -> Array:
        """Return `linear_root`, with the shifts that move the mean as the errors of Q and φ do."""
        if self.variance is None and self.estimates.uncertainty.family is None:
            return self.linear_root
        slope, more = self._through_nuisance(mean_response)
        return self.linear_root + _divide(more.T, slope).T

    def outcome_error(self, outcome: Outcome) -> Array:
        """Return the standard error of an outcome that need not rise with the predictor."""
        (error, rest) = self._errors
        (slope, more) = self._through_nuisance(outcome)
        return np.sqrt(((slope[:, None] * error + more) ** 2).sum(axis=1) + slope**2 * rest)

    @property
    def linear_root(self) -> Array:
        """A root of the covariance that the estimates give the rows' predictors."""
        return self._errors[0]

    def outcome_root(self, outcome: Outcome = mean_response) -> Array:
        """Return a root of an outcome's covariance, by the delta method."""
        slope, more = self._through_nuisance(outcome)
        return slope[:, None] * self.linear_root + more

    @cached_property
    def _spread(self) -> Array:
        """The standard deviation of each row's own predictor about `eta`."""
        borrowed = 0.0 if self.variance is None else self.variance
        return np.sqrt(self.standard_error(of_mean=False) ** 2 + borrowed)

    def new_group_df(self, levels: Sequence[int]) -> Array:
        """Return Satterthwaite's df of that deviation, given each factor's number of levels.

        A new group's variance is taken to be known as well as that of a sample of these levels.
        """
        is_new = (np.array(self.rows.codes) < 0) | (self.mode == "marginal")
        variances = is_new * row_variances(self.estimates, self.rows.exog_re)
        shares = _divide(variances, self._spread**2)
        return np.fmin(satterthwaite(1.0, 2 / (np.array(levels) - 1) @ shares**2), MOST_DF)

    def response_quantile(
        self, probability: float, fields: dict[str, Array], stretch: Array | float
    ) -> Array:
        """Return a quantile of a new response in each row, which has these fields.

        The deviation of the predictor is multiplied by `stretch`.
        """
        spread = stretch * self._spread
        if self.further is not None:
            fields = fields | {ROW: np.arange(len(self.eta))}
        return response_quantile(self._density, self.eta, spread, fields, probability)

    @cached_property
    def _errors(self) -> tuple[Array, Any]:
        """A root of the error that the estimates cause, and the variance of the rest."""
        error = self.exog @ self.estimates.uncertainty.coefficients
        error, rest = self._with_effects(error) if self.mode == "conditional" else (error, 0.0)
        deviations = self.rows.deviations
        if deviations is not None:  # what the missing values may be
            params = main_only(self.estimates.parts, self.estimates.posterior.coefficients)
            changes = deviations.values @ params[deviations.columns]
            rest += np.bincount(deviations.rows, np.mean(changes**2, axis=0), len(error))
        return error, rest

    @cached_property
    def _further_roots(self) -> Array:
        """A root of the error of each further predictor: (parts, rows, the root's columns)."""
        support = self.estimates.support
        root = self.estimates.uncertainty.coefficients
        owner = part_of(self.estimates.parts, support)
        exog = self.rows.exog[:, support]
        numbers = range(1, len(self.estimates.parts) + 1)
        return np.array([exog[:, owner == k] @ root[owner == k] for k in numbers])

    def _in_density(self, outcome: Outcome, further: bool) -> Array:
        """Differentiate an outcome in the free parameters, or in the further predictors."""

        def value(density: Density) -> Array:
            return self._averaged(outcome, density.of_rows({})[0], self.eta)

        with np.errstate(invalid="ignore"):
            return self._density.gradient(value, not further, further)

    def further_slopes(self, outcome: Outcome = mean_response) -> Array:
        """Return an outcome's slope in each further predictor, as parts by rows."""
        return self._in_density(outcome, further=True)

    def gradient_of_sum(
        self, outcome: Outcome, weights: Array, spread: float
    ) -> tuple[Array, Array, list[Array]]:
        """Differentiate weights @ outcome, given a usual standard error of the predictor.

        Return its gradient in each row's predictor, the root of the error that Q and φ pass on, and
        for conditional rows its gradient in each factor's effects.
        """
        slope, parts = self._derivatives(outcome, np.full(len(weights), spread))
        root = np.zeros(self.estimates.uncertainty.coefficients.shape[1])
        root = sum(((weights @ gradients) @ errors for gradients, errors in parts), root)
        by_level = []
        if self.mode == "conditional":
            factors = zip(self.rows.codes, self.estimates.posterior.effects.mean, self.rows.exog_re)
            by_level = [group_sums(c, len(mean), z, weights * slope) for c, mean, z in factors]
        return weights * slope, root, by_level

    def _through_nuisance(self, outcome: Outcome) -> tuple[Array, Array]:
        """Return an outcome's slope in the predictor, and the errors that the rest passes on."""
        of_coefficients, rest = self._errors
        slope, parts = self._derivatives(outcome, np.sqrt((of_coefficients**2).sum(axis=1) + rest))
        more = sum((gradients @ root for gradients, root in parts), np.zeros(of_coefficients.shape))
        if self.further is not None:
            more += np.einsum("kn,knr->nr", self.further_slopes(outcome), self._further_roots)
        return slope, more

    def _derivatives(
        self, outcome: Outcome, spread: Array
    ) -> tuple[Array, list[tuple[Array, Array]]]:
        """Return an outcome's slope in the predictor, whose error is about `spread`.

        With it come, for each part of Q and φ, the rows' gradients and the root of its error.
        """
        uncertainty = self.estimates.uncertainty
        variance = self.variance
        parts = []
        step = _STEP * (spread if variance is None else spread + np.sqrt(variance))
        step = np.where(step > 0, step, _STEP)
        up = self.mean(step, outcome)
        down = self.mean(-step, outcome)
        if variance is not None:
            # The derivative of the average in the variance is half of its second in η.
            bend = (up - 2 * self.mean(0.0, outcome) + down) / step**2
            factors = zip(
                _typical(self.estimates), self.rows.exog_re, self.loaded, uncertainty.roots
            )
            for typical, z, loaded, change in factors:
                gradients = np.einsum("n,ni,nj->nij", typical * bend, z, loaded)
                count = z.shape[1] ** 2
                parts.append(
                    (gradients.reshape(len(z), count), change.reshape(count, change.shape[2]))
                )
        if uncertainty.family is not None:
            gradients = self._in_density(outcome, further=False)
            parts.append((gradients.T, np.nan_to_num(uncertainty.family)))
        return (up - down) / (2 * step), parts

    def _with_effects(self, error: Array) -> tuple[Array, Any]:
        uncertainty = self.estimates.uncertainty
        effects = self.estimates.posterior.effects
        n = len(error)
        rest = np.zeros(len(error))
        blocks = []
        of_new = row_variances(self.estimates, self.rows.exog_re)
        for f, (loaded, codes) in enumerate(zip(self.loaded, self.rows.codes)):
            (m, u) = effects.mean[f].shape
            known = codes >= 0
            z = self.rows.exog_re[f]
            # A new group's effect is drawn from the population.
            rest += np.where(known, 0, of_new[f])
            if uncertainty.posterior is None:
                rest += np.einsum("nu,nuv,nv->n", z, of_levels(effects.cov[f], codes), z)
            places = codes[known, None] * u + np.arange(u)
            parts = loaded[known].ravel(), places.ravel(), np.append(0, np.cumsum(known)) * u
            blocks.append(sparse.csr_array(parts, (n, m * u)))
        design = sparse.hstack(blocks, format="csr")
        if self.rows.borrowed is not None:
            pairs = zip(effects.mean, self.estimates.posterior.precision.roots)
            roots = [sparse.kron(sparse.identity(len(m)), root) for m, root in pairs if m.size]
            design += self.rows.borrowed @ sparse.block_diag([sparse.csr_array((0, 0)), *roots])
        if uncertainty.posterior is not None:
            rest += uncertainty.posterior.variances(design)
        return error + design @ uncertainty.effects, rest


def need_fields(predictor: Predictor, advice: Callable[[str], str]) -> None:
    """Refuse a mean that depends on a field which the rows lack."""
    for name in unknown_fields(predictor.family):
        with np.errstate(invalid="ignore"):
            if np.isnan(predictor.family.mean(np.ones(len(predictor.eta)))).all():
                raise ValueError(
                    f"The mean depends on the field {name!r}, which differs by row: "
                    f"{advice(name)}, or pass which='linear'."
                )


def error_of_effects(estimates: Estimates, by_level: list[Array]) -> tuple[Array, float]:
    """Return the error of a linear function of the random effects, given its weights by level.

    As in `Predictor`, that is a root of what the estimates cause, and the variance of the rest.
    """
    uncertainty = estimates.uncertainty
    posterior = estimates.posterior
    parts = zip(by_level, posterior.precision.roots)
    spherical = np.concatenate([(weights @ root).ravel() for weights, root in parts])
    if uncertainty.posterior is None:
        rest = np.einsum("mu,muv,mv", by_level[0], posterior.effects.cov[0], by_level[0])
    else:
        (rest,) = uncertainty.posterior.variances(sparse.csr_array(spherical[None]))
    return spherical @ uncertainty.effects, float(rest)
