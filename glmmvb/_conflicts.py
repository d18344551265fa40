"""The one table of what does not combine. The manual's page on limits is checked against it.

A *feature* is an option, a kind of data or a call, and is named here as a user would write it.
`refuse` checks all features of a fit at once. Where a pair shows only as the data are read, that
place raises its `conflict`.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

# Options of the model and of its fit
PAPER = "method='paper'"
REML = "reml=True"
FDR = "fdr"
UNPENALIZED = "penalized=False"
HEREDITY = "heredity=True"
MUNDLAK = "mundlak=True"
COLUMNS = "select='columns'"
SLOPES = "select_random=True"
RESIDUAL = "residual="
PARTS = "zero_formula or dispersion_formula"
IMPUTE = "missing='impute'"
FREQUENCIES = "freq_weights"
PRECISIONS = "var_weights"
EXPOSURE = "exposure"
# Priors and updaters
SPARSITY = "Priors(sparsity=...)"
SHAPE = "r, r_prior or s_prior"
WISHART = "a Wishart prior"
WISHART_SIZE = "wishart_df, or a matrix as wishart_scale"
SCALE = "scale_prior"
NOT_ADAPTIVE = "a q(λ) that does not hold a dropped term at 0"
RESTRICTED = "a q(Q) that restricts the covariance"
UPDATER = "an updater that does not handle it"
QUADRATURE = "QuadratureEffects"
# The formula and the family
PROCESS = "ar1(0 + t | g)"
SMOOTH = "s(x)"
RANDOM_TERM = "a random term around it"
RANDOM_PART = "a random term in it"
TWO_SMOOTHS = "another smooth in one interaction"
HELD_EFFECT = "a random effect whose covariance it holds"
NO_INTERCEPT = "a factor without a random intercept"
READS_GAPS = "a term that looks for a column's gaps, or depends on its other rows"
NOT_NORMAL = "a family other than the gaussian"
QUASI = "family='quasipoisson'"
COX = "family='cox'"
SURVIVAL = "Surv()"
START = "Surv(start, stop, event)"
STRATA = "strata()"
FIELDS = "Surv(), censored() or fields"
# The data
ARRAYS = "arrays in place of a formula"
SPARSE = "a sparse exog"
IMPUTATIONS = "imputations"
TABLES = "a list of tables"
CROSSED = "crossed or related factors"
SPLIT_SERIES = "clusters that split the series"
# Calls
REDRAW = "bootstrap with crossed or related factors"
LR_TEST = "compare_lr_test"
PROFILE = "variance_intervals"
CROSS_VALIDATE = "cross_validate"
NEW_GROUPS = "new_groups=True"
CREDIBLE_SETS = "credible_sets"
OWN_ERRORS = "a fit without the tests of the default table"
PEARSON = "resid_pearson"
SIMULATE = "simulate"


class Conflict(NamedTuple):
    """A feature, those that it does not work with, and why. `reason` may have fields to fill in."""

    feature: str
    others: tuple[str, ...]
    reason: str
    error: type[Exception] = ValueError


_INDEPENDENT_ROWS = "That takes the rows to be independent given the random effects."
_NO_CORRELATION = "That does not estimate the process's correlation."
_NO_CURVE = (
    "That does not smooth a curve as a whole. Use a spline of fixed df, such as ns(x, df=4)."
)
_ONLY_THE_MEAN = "That knows only the predictor of the mean."
_ONE_FACTOR = "Use {instead} to resample the levels of one factor."
_PENALTY_DECIDES = (
    "Under a fixed shrinkage, a large s or such an updater, the penalty itself decides"
)
_SPLIT = "Its rows are dependent. Cluster on {factor!r}, or on larger units."

CONFLICTS = (
    Conflict(PAPER, (REML, FDR, HEREDITY, SPARSITY, SLOPES, RESIDUAL, PROCESS, SMOOTH, COX),
             "That is not part of method='paper', which follows the article."),
    Conflict(REML, (NOT_NORMAL,), "REML needs the gaussian family."),
    Conflict(REML, (WISHART, SCALE), "REML has flat priors on the variances."),
    Conflict(REML, (UPDATER,), "REML needs the default updater."),
    Conflict(FDR, (SPARSITY, SHAPE), "They each set the threshold: drop one."),
    Conflict(FDR, (UNPENALIZED,),
             "fdr decides which terms are kept, and penalized=False keeps all."),
    Conflict(FDR, (NOT_ADAPTIVE,),
             f"fdr needs the adaptive lasso. {_PENALTY_DECIDES} which terms are kept."),
    Conflict(SLOPES, (WISHART_SIZE,),
             "The number of effects is not known beforehand: give one number as wishart_scale."),
    Conflict(SLOPES, (NO_INTERCEPT,),
             "It needs a random intercept of {factor!r}, which stays if no slope does. Write "
             "(1 + ... | {factor}), or add a constant to exog_re."),
    Conflict(SLOPES, (RESTRICTED,),
             "Each slope is tested in an unrestricted covariance, but the updater of q(Q) "
             "restricts it. Write the slopes into the formula."),
    Conflict(RESIDUAL, (NOT_NORMAL, FREQUENCIES, PRECISIONS),
             "The latent process ar1(0 + t | g), in the formula, works with it."),
    Conflict(RESIDUAL, (WISHART, SCALE, UPDATER), _INDEPENDENT_ROWS),
    Conflict(RESIDUAL, (PROCESS,), "Both model the same correlation: choose one of the two."),
    Conflict(RESIDUAL, (ARRAYS,), "It names columns of a table, so it needs from_formula."),
    Conflict(RESIDUAL, (SPLIT_SERIES,), _SPLIT),
    Conflict(RESIDUAL, (HELD_EFFECT,),
             "The random effect {effect!r} of {factor!r} is not identified beside {series}. "
             "Remove it."),
    Conflict(PROCESS, (WISHART, UPDATER), _NO_CORRELATION),
    Conflict(PROCESS, (SPLIT_SERIES,), _SPLIT),
    Conflict(SMOOTH, (COLUMNS, UPDATER), _NO_CURVE),
    Conflict(SMOOTH, (RANDOM_TERM,),
             "{name} cannot stand in a random term. For a curve in each level of a factor, write "
             "s(x, by=f)."),
    Conflict(SMOOTH, (TWO_SMOOTHS,), "{first} and {second} cannot be in one interaction."),
    Conflict(PARTS, (PAPER, REML, RESIDUAL, SCALE, UPDATER), _ONLY_THE_MEAN),
    Conflict(PARTS, (ARRAYS,), "{keyword} names columns of a table, so it needs from_formula."),
    Conflict(PARTS, (RANDOM_PART,),
             "{keyword} takes no random terms. Those belong in the model's formula."),
    Conflict(COX, (UPDATER,), "That does not estimate the baseline hazard."),
    Conflict(SURVIVAL, (EXPOSURE,), "Its time is in the response: drop exposure."),
    Conflict(START, (MUNDLAK,),
             "A group's mean would depend on how long it was followed, and so on its events."),
    Conflict(STRATA, (SPARSE,), "It would fill a sparse exog: pass a dense one."),
    Conflict(MUNDLAK, (SPARSE,), "It would fill a sparse exog: pass a dense one."),
    Conflict(QUADRATURE, (CROSSED,),
             "It needs a single grouping factor, or nested ones, whose levels are not related."),
    Conflict(PAPER, (IMPUTATIONS,), "It has no tests to pool."),
    Conflict(SLOPES, (IMPUTATIONS,),
             "Its tests cannot be pooled. Write the slopes into the formula."),
    Conflict(NOT_ADAPTIVE, (IMPUTATIONS,),
             f"Imputations need the adaptive lasso. {_PENALTY_DECIDES}, and each table would keep "
             "terms of its own, which cannot be pooled."),
    Conflict(IMPUTE, (ARRAYS,), "It fills the columns of a table, so it needs from_formula."),
    Conflict(IMPUTE, (TABLES,), "A list as data holds imputations already: drop missing='impute'."),
    Conflict(IMPUTE, (FREQUENCIES,),
             "Each of the rows that one stands for needs its own value. Repeat the rows."),
    Conflict(IMPUTE, (READS_GAPS,),
             "It would fill {column!r}, but {term} {how}. Compute that as a column of the data."),
    Conflict(CROSS_VALIDATE, (TABLES,),
             "Those imputations have seen the held-out responses. Pass the incomplete table with "
             "missing='impute'."),
    Conflict(REDRAW, (QUASI,), f"It needs a likelihood, to draw new responses. {_ONE_FACTOR}"),
    Conflict(REDRAW, (SURVIVAL,),
             f"It draws new responses, and has no model of the censoring. {_ONE_FACTOR}"),
    Conflict(LR_TEST, (IMPUTATIONS,), "Use wald_test()."),
    Conflict(LR_TEST, (QUASI,), "It needs a likelihood. Use wald_test()."),
    Conflict(LR_TEST, (SMOOTH,),
             "The penalty leaves the ratio no chi-squared. Use debias(), or a spline of fixed df "
             "such as ns(x, df=4)."),
    Conflict(PROFILE, (QUASI,), "It needs a likelihood. Use bootstrap()."),
    Conflict(NEW_GROUPS, (FIELDS, PARTS), "Its pooled fit knows only a plain response and a mean."),
    Conflict(NEW_GROUPS, (SPARSE,),
             "new_groups=True would fill a sparse exog: pass a dense one."),
    Conflict(CREDIBLE_SETS, (OWN_ERRORS,),
             "These results have no credible_sets. Those come from fit() with its default method "
             "and penalty, where that gives standard errors."),
    Conflict(PEARSON, (SURVIVAL,), "Censored times have no Pearson residuals: use resid_deviance.",
             NotImplementedError),
    Conflict(SIMULATE, (START,), "It draws times from 0.", NotImplementedError),
)  # fmt: skip
_BY_PAIR = {(row.feature, other): row for row in CONFLICTS for other in row.others}


def conflict(feature: str, other: str, named: str = "", **details: str) -> Exception:
    """Return the error for a pair of the table. `named` is the other feature in this model."""
    row = _BY_PAIR[feature, other]
    reason = row.reason.format(**details)
    return row.error(f"{feature} does not work with {named or other}. {reason}")


def conflicts(features: Collection[str]) -> Iterator[tuple[str, str]]:
    """Yield the pairs among these features that do not combine."""
    return (pair for pair in _BY_PAIR if pair[0] in features and pair[1] in features)


def refuse(features: Collection[str], call: str | None = None, **details: str) -> None:
    """Raise the error of the first pair among these features; given a `call`, of one with that."""
    for feature, other in conflicts({*features, call or ""}):
        if call in (None, feature):
            raise conflict(feature, other, **details)
