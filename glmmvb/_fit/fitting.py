"""From a design to a finished fit."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._design.basis import build_basis
from .._design.design import Design
from .._linear import inner
from .._random.clusters import Clusters
from .._random.structure import Structure
from .._util import Array
from ..updaters._problem import Problem
from ..updaters._state import State
from .glm import fit_null
from .loop import Record, Run, refine, refresh, run
from .methods import Method, Options, configure
from .start import given_start


class Fitted(NamedTuple):
    """The run, its last state with an accurate q(b), and the redundant raw columns."""

    run: Run
    assessed: State
    redundant: Array


def prepare(
    design: Design, options: Options, support: Array | None = None
) -> tuple[Problem, Method, Array]:
    """Return the problem, the configuration, and the raw columns that are redundant."""
    method, family = configure(design, options), options.family
    basis = build_basis(design, support, method.grouped, options.heredity, method.standardize)
    structure = Structure(design.groupings, design.frequency, method.standardize)
    weights = design.trials * design.frequency
    nobs = float(design.frequency.sum())
    predictor, dispersion, size = fit_null(family, design.y, weights, design.offset, nobs)
    problem = Problem(
        y=design.y,
        weights=weights,
        frequency=design.frequency,
        offset=design.offset,
        family=family,
        priors=method.priors,
        columns=basis.columns,
        terms=basis.terms,
        structure=structure,
        clusters=Clusters(structure.codes[0], design.y, weights, structure.exog[0]),
        log_constant=inner(design.frequency, family.log_constant(design.y, design.trials)),
        nobs=nobs,
        null_predictor=predictor,
        null_dispersion=dispersion,
        effective_size=size,
        newton=frozenset(
            updater._factor
            for updater in method.updaters
            if updater._newton and (updater._factor != "dispersion" or family.has_dispersion)
        ),
        seed=options.seed,
    )
    return problem, method, basis.redundant


# Trial steps may overflow. They are then refused, and a fit that ends so is reported.
@np.errstate(all="ignore")
def fit_design(
    design: Design,
    options: Options,
    support: Array | None = None,
    start_params: Array | None = None,
    observe: Callable[[Record, State], bool] | None = None,
) -> Fitted:
    """Select and fit; or, given `support`, fit just those columns without a penalty."""
    # Once it has freed a large block, glibc stops returning the loop's temporaries to the
    # system. Fetching them again takes a quarter of the time of a mid-sized fit.
    np.empty(2**21)
    problem, method, redundant = prepare(design, options, support)
    if start_params is None:
        state = method.start(problem, method.updaters, method.control.maxiter)
    else:
        state = given_start(problem, method.updaters, start_params)
    control = method.control if observe is None else replace(method.control, observe=observe)
    state = refine(refresh(state, method.updaters), method.updaters.effects)
    result = run(state, method.updaters, control)

    state = result.state
    if method.assessor is not method.updaters.effects:
        state = state._with(effects=replace(state.effects, nodes=0, _local=None))
        state = refine(state._with(effects=method.assessor.update(state)), method.assessor)
    return Fitted(result, state, redundant)
