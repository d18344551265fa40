"""The hyperparameters."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ._io.records import Recorded


@dataclass(frozen=True, kw_only=True)
class Priors(Recorded):
    """Hyperparameters. What is left at None takes the default of the method.

    The model is β_j | λ_j ~ Laplace(λ_j), λ_j ~ Gamma(r, s), Q ~ Wishart. With the
    default method, β_j here is the coefficient of the standardized column; with
    ``method="paper"`` it is that of the column as given.

    Parameters
    ----------
    sparsity : float, default 1
        Multiplies the prior odds against each term. 10 gives a sparser model and
        0.1 a fuller one: the squared z threshold moves by ``2 log(sparsity)``.
    r : float, optional
        Fix r. A term then survives when its z-score exceeds about 2 sqrt(r + 1).
    r_prior : (shape, rate), optional
        A Gamma prior on r, as in the article.
    s : float, optional
        Fix s. ``r=0, s=0`` is the scale-invariant prior on λ_j.
    s_prior : (shape, rate), optional
        A Gamma prior on s.
    shrinkage : float, optional
        One fixed λ for all coefficients: the plain GLMM lasso.
    wishart_df : float, optional
        The degrees of freedom ν₀ of the prior on Q; u + 1 if only the scale is set.
    wishart_scale : float or array_like, optional
        Its scale S₀ in the units of the data. A number multiplies the identity;
        10⁴ if only the degrees of freedom are set.
    scale_prior : (shape, scale), optional
        An inverse-Gamma prior on the residual variance of the normal family.

    Notes
    -----
    By default r follows an extended BIC, s is 1e-10 of a standard error, and the priors on Q
    and on the scale are flat. With ``method="paper"``, r has a Gamma(1, 0.001) prior, s is
    1e-5, Q has a Wishart(u + 1, 10⁴ I) prior for u effects, and the scale's is (0, 0).
    """

    sparsity: float = 1.0
    r: float | None = None
    r_prior: tuple[float, float] | None = None
    s: float | None = None
    s_prior: tuple[float, float] | None = None
    shrinkage: float | None = None
    wishart_df: float | None = None
    wishart_scale: Any = None
    scale_prior: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        for name in ("r", "s", "shrinkage"):
            self._check(name, (), "a number of 0 or more", zero=True)
        for name in ("sparsity", "wishart_df"):
            self._check(name, (), "a positive number")
        for name in ("r_prior", "s_prior", "scale_prior"):
            self._check(name, (2,), "a pair of positive numbers")
        if self.wishart_scale is not None:
            scale = np.atleast_2d(np.asarray(self.wishart_scale, dtype=float))
            if not (np.array_equal(scale, scale.T) and np.linalg.eigvalsh(scale)[0] > 0):
                raise ValueError("wishart_scale must be positive, or symmetric positive definite.")
        given = {name for name, value in vars(self).items() if value is not None}
        if self.sparsity == 1:
            given.remove("sparsity")
        for name, rivals in {
            "r": {"r_prior"},
            "s": {"s_prior"},
            "shrinkage": {"r", "r_prior", "s", "s_prior"},
            "sparsity": {"r", "r_prior", "s_prior", "shrinkage"},
        }.items():
            if name in given and rivals & given:
                raise ValueError(f"Priors takes {name} or {min(rivals & given)}, not both.")
        if self.s == 0 and self.r is None:
            raise ValueError("With s=0 the prior on λ is improper, so r must be fixed: set r too.")
        if self.r == 0 and self.s_prior is not None:
            raise ValueError("With r=0 the prior on λ is improper, so s cannot have a prior.")

    def _check(self, name: str, shape: tuple[int, ...], what: str, zero: bool = False) -> None:
        value = getattr(self, name)
        if value is None:
            return
        array = np.asarray(value)
        valid = array.shape == shape and array.dtype.kind in "iuf" and np.isfinite(array).all()
        if not (valid and (array >= 0 if zero else array > 0).all()):
            raise ValueError(f"{name} must be {what}, not {value!r}.")
