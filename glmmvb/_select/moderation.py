"""Shrink noisy design effects toward each other, by empirical Bayes.

As in Smyth (2004), an estimate is its true value times a chi-squared over its df, and the true
values have a scaled inverse chi-squared prior. The prior is learnt from all terms. But the model
is believed until they speak against it, so a right model pays nothing for the check.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._util import Array

# The prior's degrees of freedom that are averaged over: from unrelated effects to equal ones.
_PRIOR_DF = np.array([2.0, 4, 8, 16, 32, 64, 256])[:, None]
_DOUBT = 3.0  # the gain in log-likelihood that the prior's two numbers make by chance in 1 of 20
_USUAL_Z = 1.5  # of the average estimate; less cannot gain that
_OUTLIER = 2e-3  # a tail probability under which a term is not taken to be like the others
_LOW = 0.1  # lower quantiles are raised to this one: too little noise lets no false term in
_NEWTON_STEPS = 4  # for the prior's scale, whose log-likelihood is concave and nearly quadratic


class Moderated(NamedTuple):
    """Design effects with their degrees of freedom; 1 and infinity where the model is believed."""

    effect: Array
    df: Array
    doubt: float  # the gain in log-likelihood over all design effects being 1


def moderate(own: Array, own_df: Array) -> Moderated:
    """Return the posterior of each design effect. A term with no df gets the prior."""
    effect, df, seen = np.ones(len(own)), np.full(len(own), np.inf), own_df > 0
    if not seen.any():
        return Moderated(effect, df, 0.0)
    estimate, nu = own[seen], own_df[seen]
    estimate = np.maximum(estimate, 2 * special.gammaincinv(nu / 2, _LOW) / nu)
    tail = special.chdtrc(nu, nu * estimate)
    if _is_unremarkable(estimate, nu) and tail.min() >= _OUTLIER:
        return Moderated(effect, df, 0.0)
    scale, variance, gain = _fit_priors(estimate, nu)
    doubt = float(gain.max())

    if doubt > _DOUBT:
        mass = np.exp(gain - doubt) * np.sqrt(variance[:, 0])
        mass /= mass.sum()
        total = _PRIOR_DF + own_df
        pulled = _PRIOR_DF * scale + own_df * np.maximum(own, 0)
        logs = np.log(pulled / total)
        # The variance of the log of a chi-squared is about 2 / df. The prior is uncertain too.
        spreads = 2 / total + (_PRIOR_DF * scale / pulled) ** 2 * variance
        center = mass @ logs
        effect, df = np.exp(center), 2 / (mass @ (spreads + (logs - center) ** 2))
        tail = mass @ special.fdtrc(nu, _PRIOR_DF, estimate / scale)
    alone = np.flatnonzero(seen)[tail < _OUTLIER]
    effect[alone] = (_PRIOR_DF[0] * scale[0] + own_df * own)[alone] / (_PRIOR_DF[0] + own_df[alone])
    df[alone] = _PRIOR_DF[0] + own_df[alone]
    return Moderated(effect, df, doubt)


def _is_unremarkable(estimate: Array, nu: Array) -> bool:
    """Say whether the estimates are no larger and no more spread out than chance makes them."""
    z = (estimate - 1) * np.sqrt(nu / 2)
    return bool(z @ np.sqrt(nu / nu.sum()) < _USUAL_Z and z @ z < len(z) + np.sqrt(2 * len(z)))


def _fit_priors(estimate: Array, nu: Array) -> tuple[Array, Array, Array]:
    """For each prior df, return the best scale, the variance of its log, and the gain."""
    squares, total = nu * estimate, (nu + _PRIOR_DF) / 2
    log_scale = np.full(_PRIOR_DF.shape, nu @ np.log(estimate) / nu.sum())
    for _ in range(_NEWTON_STEPS):
        share = squares / (squares + _PRIOR_DF * np.exp(log_scale))
        slope = (total * share).sum(axis=1, keepdims=True) - nu.sum() / 2
        variance = 1 / (total * share * (1 - share)).sum(axis=1, keepdims=True)
        log_scale += np.clip(slope * variance, -1, 1)
    prior = _PRIOR_DF * np.exp(log_scale)
    # The log-density of the F over that of the chi-squared.
    gain = special.gammaln(total) - special.gammaln(_PRIOR_DF / 2) + squares / 2
    gain -= total * np.log1p(squares / prior) + nu / 2 * np.log(prior / 2)
    return np.exp(log_scale), variance, gain.sum(axis=1)
