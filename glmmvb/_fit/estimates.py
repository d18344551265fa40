"""What a fit found, in the user's units. This is what results are made of, and what is saved."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._design.design import Design
from .._design.parts import Part, names_of
from .._integrate.integral import in_user_units
from .._io.records import pack
from .._optimize.control import HISTORY
from .._select.rule import TermTests
from .._util import Array
from .._vcov.covariance import Uncertainty, uncertainty
from ..families import Family
from ..families._base import traits
from ..families._density import Density
from ..updaters import Dispersion, Effects, Precision, Shape, Shrinkage, State
from ..updaters._factors import point_mass
from .baseline import Baseline, baseline_of
from .evidence_table import evidence_table
from .fitting import Fitted, Values, convergence_status
from .relatives import with_relatives
from .restrictions import count_parameters, restricted_factors
from .serial import SerialEstimates, serial_estimates
from .smoothing import smoothed


class Note(NamedTuple):
    """Something that the user must be told about a fit."""

    kind: str
    message: str
    remedy: str = ""  # the code that the message advises

    @property
    def is_warning(self) -> bool:
        """A "remark" may appear in the summary, and a "detail" only in the diagnostics."""
        return self.kind not in ("remark", "detail")

    @classmethod
    def advising(cls, kind: str, finding: str, remedy: str) -> "Note":
        """Return a note whose message ends in its remedy, if there is one."""
        verb = "Add" if remedy.startswith("(") else "Use"
        return cls(kind, f"{finding} {verb} {remedy}." if remedy else finding, remedy)


class Posterior(NamedTuple):
    """The six fitted factors in the user's units, with one shrinkage for each column."""

    coefficients: Array
    effects: Effects
    precision: Precision
    shrinkage: Shrinkage
    dispersion: Dispersion
    shape: Shape

    def __reduce__(self) -> Any:
        return pack(("posterior", self._asdict()))


@dataclass(frozen=True, eq=False)
class Estimates:
    """A finished fit."""

    posterior: Posterior
    support: Array  # the raw columns in the model
    uncertainty: Uncertainty
    redundant: Array
    llf: float
    exact: bool  # whether llf is the likelihood itself, and not a lower bound
    n_params: int
    nobs: float
    penalized: bool
    threshold: float | None
    status: str
    history: dict[str, Array]
    notes: tuple[Note, ...]
    predictor: Array | None
    evidence: dict[str, Array] | None  # see `evidence_table`
    slopes: dict[str, Array] | None = None  # the figures of each candidate, and which are kept
    # For each factor the mean of its relatedness's diagonal, or None.
    diagonals: tuple[float | None, ...] = ()
    restricted: tuple[str, ...] = ()  # the factors that an updater of the user's restricts
    serial: SerialEstimates | None = None
    edf: dict[str, float] | None = None  # of each kept curve, beyond its line
    baseline: Baseline | None = None  # of a Cox model
    parts: tuple[Part, ...] = ()
    # The points and the weights of the standardized effect of a new group. They are found when
    # first needed, and kept only by results that could not find them again.
    population: Array | None = None
    ml_llf: float | None = None  # under REML, whose `llf` is restricted: that of maximum likelihood
    center: Array | None = None  # the average row, to which a Cox model's hazards are relative

    def density(self, family: Family) -> Density:
        """Return the family at the fitted dispersion and parameters.

        Those that have a predictor are as in the average row.
        """
        dispersion = self.posterior.dispersion
        return Density(family, dispersion.value, dispersion.parameters, names_of(self.parts))

    def contrast_df(self, contrasts: Array) -> Array:
        """Return the degrees of freedom of each row of a matrix of contrasts by all columns."""
        if self.uncertainty.df is None:
            return np.full(len(contrasts), float(self.nobs - len(self.support)))
        return self.uncertainty.contrast_df(contrasts[:, self.support])

    @property
    def values(self) -> Values:
        """The parameters from which another fit can go on."""
        posterior, precision = self.posterior, self.posterior.precision
        return Values(posterior.coefficients, precision.cov, precision.serial, posterior.dispersion)


def coefficients(state: State) -> tuple[Array, Array]:
    """Return the user's coefficients, and the columns in the model."""
    columns = state.problem.columns
    support, matrix = columns.to_user(state.active)
    params = np.zeros(columns.exog.shape[1])
    params[support] = matrix @ state.coefficients[state.active]
    return params, support


def covariance_roots(state: State) -> tuple[Array, ...]:
    """Return roots of the random effects' covariances in the user's units."""
    pairs = zip(state.problem.structure.covariances, state.precision.roots)
    return tuple(covariance.to_user(root) for covariance, root in pairs)


def reported_dispersion(state: State) -> Dispersion:
    """Return q(φ), with each parameter that has a predictor at the mean of that over the rows."""
    if (predictors := state.point.density.predictors) is None:
        return state.dispersion
    levels = np.average(predictors, axis=1, weights=state.problem.frequency)
    return point_mass(state.density.with_levels(levels))


def _column_shrinkage(state: State, p: int) -> Shrinkage:
    """Give each raw column the E[λ] of its term, for a coefficient in the user's units."""
    columns, shrinkage, owner = state.problem.columns, state.shrinkage, state.column_terms
    scale = columns.scale.copy()
    scale[list(columns.mixed)] = 1.0

    def spread(values: Array, factor: Array) -> Array:
        out = np.zeros(p)
        out[columns.source] = np.append(values, 0.0)[owner] * factor
        return out

    rate = None if shrinkage.rate is None else spread(shrinkage.rate, scale)
    return replace(shrinkage, mean=spread(shrinkage.mean, 1 / scale), rate=rate)


def _tests_with_t(fitted: Fitted) -> bool:
    """Those of an unpenalized fit do, unless the user has asked a normal one for ML."""
    options, problem = fitted.options, fitted.marginal.problem
    if problem.terms.count or options.method == "paper":
        return False
    return not (options.reml is False and traits(options.family).quadratic)


@np.errstate(all="ignore")
def collect(
    design: Design, fitted: Fitted, tests: TermTests | None, errors: Uncertainty | None = None
) -> Estimates:
    """Turn the last state into estimates. By default the `errors` are those of its options."""
    state, marginal, history = fitted.run.state, fitted.marginal, fitted.run.history
    problem = state.problem
    params, support = coefficients(state)
    errors = errors or uncertainty(marginal, fitted.options.cov_type, _tests_with_t(fitted))
    effects, errors = with_relatives(state, in_user_units(state.effects, problem), errors)
    posterior = Posterior(
        params,
        effects,
        replace(state.precision, roots=covariance_roots(state)),
        _column_shrinkage(state, len(params)),
        reported_dispersion(state),
        state.shape,
    )
    penalized, threshold = problem.terms.count > 0, None
    if penalized and fitted.selected.shrinkage.rate is not None:
        threshold = 2 * float(np.sqrt(state.shape.mean + 1))
    if fitted.tests is not None and fitted.options.fdr is not None:
        threshold = -float(special.ndtri(fitted.tests.level / 2))
    curves, ml_llf = smoothed(design, marginal), None
    if (before := fitted.before_reml) is not None:
        ml_llf = before.effects.bound + smoothed(design, before).llf
    return Estimates(
        posterior=posterior,
        support=support,
        uncertainty=errors,
        redundant=fitted.redundant,
        llf=marginal.effects.bound + curves.llf,
        exact=marginal.integral.exact,
        n_params=count_parameters(state) - curves.spared,
        nobs=problem.nobs,
        penalized=penalized,
        threshold=threshold,
        status=convergence_status(fitted),
        history={key: np.array([row[key] for row in history]) for key in HISTORY},
        notes=(),
        predictor=state.predictor()[0],
        evidence=evidence_table(fitted, tests) if tests else None,
        diagonals=tuple(g.typical if g.relatedness else None for g in design.groupings),
        restricted=restricted_factors(fitted),
        serial=serial_estimates(marginal),
        edf=curves.edf,
        baseline=baseline_of(marginal, design.fields),
        parts=design.parts,
        ml_llf=ml_llf,
    )
