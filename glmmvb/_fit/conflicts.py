"""The options that do not combine. The manual's page on limits is checked against this table."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from .._design.design import Design
from ..families._base import traits
from ..updaters import GaussianEffects, HybridEffects, QuadratureEffects
from ..updaters._updaters import factor_of
from .options import EventCounts, Options

_PROFILING = GaussianEffects, HybridEffects, QuadratureEffects  # a Cox model's baseline too


def _has_updater(*factors: str) -> Callable[[Design, Options], bool]:
    return lambda design, options: any(factor_of(u) in factors for u in options.updaters)


def _has_priors(*names: str) -> Callable[[Design, Options], bool]:
    return lambda design, options: any(getattr(options.priors, n) is not None for n in names)


_PAPER, _REML, _FDR = "method='paper'", "reml=True", "fdr"
_RESIDUAL, _PROCESS, _SLOPES = "residual=", "ar1(0 + t | g)", "select_random=True"
_NOT_NORMAL, _SPARSITY = "a family other than the gaussian", "Priors(sparsity=...)"
_WISHART, _SCALE, _SHAPE = "a Wishart prior", "scale_prior", "r, r_prior or s_prior"
_OWN_Q, _OWN_B, _OWN_PHI, _OWN_BETA = (
    f"an updater of the {factor}"
    for factor in ("precision", "effects", "dispersion", "coefficients")
)
_COX, _START, _UNKNOWN_B = "family='cox'", "Surv(start, stop, event)", f"{_OWN_B} of your own"
_OTHER_B, _SMOOTH = f"{_OWN_B} other than GaussianEffects", "s(x)"
_PARTS = "zero_formula or dispersion_formula"

# Whether a fit has each option.
_OPTIONS: dict[str, Callable[[Design, Options], bool]] = {
    _PAPER: lambda design, options: options.method == "paper",
    _REML: lambda design, options: bool(options.reml),
    _FDR: lambda design, options: options.fdr is not None,
    _RESIDUAL: lambda design, options: bool(design.series and not design.series.latent),
    _PROCESS: lambda design, options: bool(design.series and design.series.latent),
    _SLOPES: lambda design, options: bool(design.slopes),
    _NOT_NORMAL: lambda design, options: not traits(options.family).quadratic,
    _SPARSITY: lambda design, options: options.priors.sparsity != 1,
    _WISHART: _has_priors("wishart_df", "wishart_scale"),
    _SCALE: _has_priors("scale_prior"),
    _SHAPE: _has_priors("r", "r_prior", "s_prior"),
    _OWN_Q: _has_updater("precision"),
    _OWN_B: _has_updater("effects"),
    _OWN_PHI: _has_updater("dispersion"),
    _OTHER_B: lambda _, options: any(
        factor_of(u) == "effects" and not isinstance(u, GaussianEffects) for u in options.updaters
    ),
    _UNKNOWN_B: lambda _, options: any(
        factor_of(u) == "effects" and not isinstance(u, _PROFILING) for u in options.updaters
    ),
    _COX: lambda design, options: isinstance(options.family, EventCounts),
    _START: lambda design, options: "start" in design.fields,
    "mundlak=True": lambda design, options: options.mundlak,
    _SMOOTH: lambda design, options: any(term.curves for term in design.terms),
    _PARTS: lambda design, options: bool(design.parts),
    "select='columns'": lambda design, options: options.select == "columns",
    _OWN_BETA: _has_updater("coefficients"),
    "heredity=True": lambda design, options: bool(options.heredity),
    "freq_weights": lambda design, options: bool((design.frequency != 1).any()),
    "var_weights": lambda design, options: design.var_weights is not None,
    "wishart_df": _has_priors("wishart_df"),
    "a matrix as wishart_scale": lambda _, options: hasattr(
        options.priors.wishart_scale, "__len__"
    ),
}

_INSTEAD = "The latent process ar1(0 + t | g), in the formula, works with it."
# An option, those that it does not combine with, and why.
CONFLICTS: tuple[tuple[str, tuple[str, ...], str], ...] = (
    (_PAPER, (_REML, _FDR, "heredity=True", _SPARSITY, _SLOPES, _RESIDUAL, _PROCESS, _SMOOTH,
              _COX),
     "That is not part of method='paper', which follows the article."),
    (_REML, (_NOT_NORMAL,), "REML needs the gaussian family."),
    (_REML, (_WISHART, _SCALE), "REML has flat priors on the variances."),
    (_REML, (_OWN_B, _OWN_Q, _OWN_PHI), "REML needs the default updater."),
    (_FDR, (_SPARSITY, _SHAPE), "They each set the threshold: drop one."),
    (_SLOPES, ("wishart_df", "a matrix as wishart_scale"),
     "The number of effects is not known beforehand: give one number as wishart_scale."),
    (_RESIDUAL, (_NOT_NORMAL, "freq_weights", "var_weights"), _INSTEAD),
    (_RESIDUAL, (_WISHART, _SCALE, _OTHER_B, _OWN_Q, _OWN_PHI, _OWN_BETA),
     "That takes the rows to be independent given the random effects."),
    (_PROCESS, (_WISHART, _OWN_Q, _OTHER_B), "That does not estimate the process's correlation."),
    (_SMOOTH, ("select='columns'", _OWN_BETA),
     "That does not smooth a curve as a whole. Use a spline of fixed df, such as ns(x, df=4)."),
    (_PARTS, (_PAPER, _REML, _RESIDUAL, _SCALE, _UNKNOWN_B, _OWN_PHI, _OWN_BETA),
     "That knows only the predictor of the mean."),
    (_COX, (_UNKNOWN_B,), "That does not estimate the baseline hazard."),
    (_START, ("mundlak=True",),
     "A group's mean would depend on how long it was followed, and so on its events."),
)  # fmt: skip


def _conflicts(design: Design, options: Options) -> Iterator[str]:
    for option, others, reason in CONFLICTS:
        for other in others if _OPTIONS[option](design, options) else ():
            if _OPTIONS[other](design, options):
                yield f"{option} does not work with {other}. {reason}"


def refuse_conflicts(design: Design, options: Options) -> None:
    """Raise a ValueError that names the first two options which do not combine."""
    for message in _conflicts(design, options):
        raise ValueError(message)


def allows_reml(design: Design, options: Options) -> bool:
    """Say whether REML applies to the model. An updater is judged by what it does, in the fit."""
    asked = replace(options, reml=True, updaters=())
    return options.reml is not False and not any(_conflicts(design, asked))
