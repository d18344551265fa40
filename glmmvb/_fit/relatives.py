"""Predict the effects of levels that have no rows from those of their relatives."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from .._integrate.integral import Effects
from .._util import Array
from .._vcov.covariance import Uncertainty
from ..updaters import State


def with_relatives(
    state: State, effects: Effects, errors: Uncertainty
) -> tuple[Effects, Uncertainty]:
    """Append those levels to q(b), which is in the user's units, and to the errors."""
    structure = state.problem.structure
    related = {f: g.relatedness for f, g in enumerate(structure.groupings) if g.relatedness}
    if not any(len(relatedness.rest) for relatedness in related.values()):
        return effects, errors
    # The spherical effects of all levels are `spread` times those that were fitted, plus noise.
    blocks, noises = [], []
    for f, (m, u) in enumerate(structure.shapes):
        weights, rest = (related[f].weights, related[f].rest) if f in related else _none(m)
        both = sparse.vstack([sparse.identity(m), sparse.csr_array(weights)])
        blocks.append(sparse.kron(both, sparse.identity(u)))
        noises.append(np.repeat(np.append(np.zeros(m), np.sqrt(rest)), u))
    spread, root = sparse.csr_array(sparse.block_diag(blocks)), errors.posterior
    root = root or state.integral.working_factorization().root()

    mean, cov = list(effects.mean), list(effects.cov)
    for f, relatedness in related.items():
        (m, u), rows = structure.shapes[f], slice(*structure.starts[f : f + 2])
        own = root.dense[rows] if root.lift is None else root.lift[rows] @ root.dense
        new = (relatedness.weights @ own.reshape(m, -1)).reshape(-1, u, own.shape[1])
        spherical = new @ new.swapaxes(1, 2) + relatedness.rest[:, None, None] * np.eye(u)
        to_user = structure.covariances[f].to_user(state.precision.roots[f])
        mean[f] = np.vstack([mean[f], relatedness.weights @ mean[f]])
        cov[f] = np.vstack([cov[f], to_user @ spherical @ to_user.T])

    errors = replace(errors, effects=spread @ errors.effects)
    if errors.posterior is not None:
        thin = sparse.hstack([spread @ root.thin, sparse.diags_array(np.concatenate(noises))])
        lift = spread if root.lift is None else spread @ root.lift
        errors = replace(errors, posterior=root._replace(thin=sparse.csr_array(thin), lift=lift))
    return replace(effects, mean=tuple(mean), cov=tuple(cov)), errors


def _none(levels: int) -> tuple[Array, Array]:
    return np.zeros((0, levels)), np.zeros(0)
