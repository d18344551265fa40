"""What a fit found, in the user's units. This is what results are made of, and what is saved."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._design.design import Part, names_of
from .._integrate.integral import in_user_units
from .._integrate.working_model import WorkingModel
from .._io.records import pack
from .._optimize.loop import HISTORY
from .._optimize.start import ParameterValues, coefficients
from .._select.proposals import is_adaptive, term_penalties
from .._select.rule import TermTests
from .._util import Array, Note
from .._vcov.covariance import Uncertainty, uncertainty
from .._vcov.wald import MOST_DF
from ..families import Family
from ..families._base import traits
from ..families._density import Density
from ..updaters import Dispersion, Effects, Precision, Shape, Shrinkage, State
from ..updaters._factors import point_mass
from .dependence import Baseline, SerialEstimates, baseline_of, serial_estimates, with_relatives
from .fitting import Fitted, convergence_status
from .restrictions import count_parameters, restricted_factors
from .smoothing import smoothed

# --------------------------------------------------------------------------------------------------
# The evidence at the end of a fit: the table that is reported, and the notes on it.


@np.errstate(all="ignore")
def final_tests(fitted: Fitted) -> TermTests | None:
    """Return the tests that chose the terms, or make them now. A fit that has diverged has none."""
    if fitted.tests is None and np.isfinite(fitted.selected.objective):
        with suppress(np.linalg.LinAlgError):
            updaters, state = fitted.method.updaters.for_search(fitted.selected)
            return TermTests(state, updaters, fitted.method.rule)
    return fitted.tests


def term_of_columns(tests: TermTests) -> Array:
    problem = tests.state.problem
    term = np.full(problem.columns.exog.shape[1], -1)
    term[problem.columns.source] = problem.reported
    return term


def evidence_table(fitted: Fitted, tests: TermTests) -> dict[str, Array]:
    """Return the term of each raw column or -1, and the figures of each term."""
    state = tests.state
    evidence = tests.evidence
    count = len(tests.threshold)
    threshold = np.zeros(len(evidence.rank))
    if fitted.tests is not None:
        threshold[:count] = tests.threshold
    elif count:
        adaptive = is_adaptive(state, tests.updaters)
        threshold[:count] = term_penalties(state, tests.updaters) if adaptive else np.nan
    table = {
        "term": term_of_columns(tests),
        "df": evidence.rank,
        "statistic": evidence.statistic,
        "design_effect": evidence.design_effect,
        "threshold": threshold,
        "df_denom": np.where(evidence.df_denom < MOST_DF, evidence.df_denom, np.inf),
        "pvalue": evidence.pvalue(),
    }
    if evidence.missing_information is not None:
        table["fmi"] = evidence.missing_information
    return table


# --------------------------------------------------------------------------------------------------
# What a fit found, in the user's units. This is what results are made of, and what is saved.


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

    def with_factors(self, **factors: Any) -> "Estimates":
        """Return the estimates with other factors in their posterior."""
        return replace(self, posterior=self.posterior._replace(**factors))

    def contrast_df(self, contrasts: Array) -> Array:
        """Return the degrees of freedom of each row of a matrix of contrasts by all columns."""
        if self.uncertainty.df is None:
            return np.full(len(contrasts), float(self.nobs - len(self.support)))
        return self.uncertainty.contrast_df(contrasts[:, self.support])

    @property
    def values(self) -> ParameterValues:
        """The parameters from which another fit can go on."""
        posterior = self.posterior
        precision = self.posterior.precision
        return ParameterValues(
            posterior.coefficients, precision.cov, precision.serial, posterior.dispersion
        )


def covariance_roots(working: WorkingModel) -> tuple[Array, ...]:
    """Return roots of the random effects' covariances in the user's units."""
    pairs = zip(working.problem.structure.covariances, working.point.roots)
    return tuple(covariance.to_user(root) for covariance, root in pairs)


def reported_dispersion(state: State) -> Dispersion:
    """Return q(φ), with each parameter that has a predictor at the mean of that over the rows."""
    predictors = state.point.density.predictors
    if predictors is None:
        return state.dispersion
    levels = np.average(predictors, axis=1, weights=state.problem.frequency)
    return point_mass(state.density.with_levels(levels))


def _column_shrinkage(state: State, p: int) -> Shrinkage:
    """Give each raw column the E[λ] of its term, for a coefficient in the user's units."""
    columns = state.problem.columns
    shrinkage = state.shrinkage
    owner = state.column_terms
    scale = columns.scale.copy()
    scale[list(columns.mixed)] = 1.0

    def spread(values: Array, factor: Array) -> Array:
        out = np.zeros(p)
        out[columns.source] = np.append(values, 0.0)[owner] * factor
        return out

    rate = None if shrinkage.rate is None else spread(shrinkage.rate, scale)
    return replace(shrinkage, mean=spread(shrinkage.mean, 1 / scale), rate=rate)


def _tests_with_t(fitted: Fitted) -> bool:
    """Say whether the tests use t: in an unpenalized fit, unless a normal one asks for ML."""
    options = fitted.options
    problem = fitted.marginal.problem
    if problem.terms.count or options.method == "paper":
        return False
    return not (options.reml is False and traits(options.family).quadratic)


@np.errstate(all="ignore")
def collect(
    fitted: Fitted, tests: TermTests | None = None, errors: Uncertainty | None = None
) -> Estimates:
    """Turn the last state into estimates. By default the `errors` are those of its options."""
    state = fitted.run.state
    marginal = fitted.marginal
    history = fitted.run.history
    design = fitted.design
    problem = state.problem
    params, support = coefficients(state)
    errors = errors or uncertainty(marginal.working, fitted.options.cov_type, _tests_with_t(fitted))
    effects, errors = with_relatives(state, in_user_units(state.effects, problem), errors)
    posterior = Posterior(
        params,
        effects,
        replace(state.precision, roots=covariance_roots(state.working)),
        _column_shrinkage(state, len(params)),
        reported_dispersion(state),
        state.shape,
    )
    penalized = problem.terms.count > 0
    threshold = None
    if penalized and fitted.selected.shrinkage.rate is not None:
        threshold = 2 * float(np.sqrt(state.shape.mean + 1))
    if tests and fitted.tests and fitted.options.fdr is not None:
        threshold = -float(special.ndtri(tests.level / 2))
    curves = smoothed(design, marginal)
    ml_llf = None
    before = fitted.before_reml
    if before is not None:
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
