"""The way to a model that other packages name differently, or that there is none."""

import difflib
from collections.abc import Iterable

_NONE = "There is no such family here; you can write one by subclassing families.Family."
_CLUSTER = "or fit(cov_type='cluster') for standard errors that allow for any variance."
_ZEROS = (
    "Write family=families.ZeroInflated(base) or families.Hurdle(base), with the base 'poisson' "
)
_ZEROS += "or 'negativebinomial'. Covariates of the zeros go in zero_formula='~ x'."
_TIMES = "For times to an event there are 'cox', 'weibull' and 'lognormal'."
# By the letters and digits of their names.
_FAMILIES = {
    "nbinom1": "For a variance that is linear in the mean, use family='quasipoisson'.",
    "ppml": "Write family='quasipoisson'.",
    **dict.fromkeys(["nb", "negbin", "nbinom", "nbinomial"], "Write family='negativebinomial'."),
    "quasibinomial": f"Use family='betabinomial', {_CLUSTER}",
    **dict.fromkeys(["zip", "zinb", "zeroinflated", "zeroinflatedpoisson", "hurdle"], _ZEROS),
    **dict.fromkeys(["cumulative", "clmm", "ordered"], "Write family='ordinal'."),
    **dict.fromkeys(["bernoulli", "binary", "logit"], "Write family='binomial'."),
    **{link: f"Write family=families.Binomial({link!r})." for link in ("probit", "cloglog")},
    **dict.fromkeys(["tobit", "censored"], "Write censored(y, lower=0) ~ ... as the formula."),
    **dict.fromkeys(["exponential", "loglogistic", "gompertz", "frailty", "survival"], _TIMES),
    "inversegaussian": "There is none here. For a positive, skewed response there is 'gamma'.",
}
_RANDOM = "Write further factors and effects as random terms in the formula, such as (1 | a/b)."
_NO_TUNING = "There is no penalty to tune. For a fixed one, pass priors=Priors(shrinkage=...)."
_CORRELATION = (
    "For a normal model's errors, pass residual='ar1(t | g)', 'us(visit | g)' or 'cs(visit | g)'. "
    "For any family, add the latent process ar1(0 + t | g) to the formula."
)
_WEIGHTS = (
    "For precision weights, use var_weights; for repeated rows, freq_weights; and for binomial "
    "trials, write cbind(successes, failures) ~ ... There are no sampling weights."
)
_KEYWORDS = {
    "reml": "REML is an option of the fit, in lower case: fit(reml=True).",
    **dict.fromkeys(["weights", "weight", "n_trials"], _WEIGHTS),
    **dict.fromkeys(["vc_formula", "vc_formulas", "exog_vc", "random", "rnd"], _RANDOM),
    **dict.fromkeys(["alpha", "lambda", "lambda_", "lam", "l1_wt", "penalty"], _NO_TUNING),
    **dict.fromkeys(["cov_struct", "correlation", "corstr"], _CORRELATION),
    **dict.fromkeys(["ziformula", "zi_formula", "exog_infl"], _ZEROS),
    **dict.fromkeys(["kinship", "relmat", "varlist"], "Write relatedness={factor: matrix}."),
    "dispformula": "Write dispersion_formula='~ x'.",
    "nagq": "The nodes are chosen for you. To fix them: updaters=[QuadratureEffects(nodes=...)].",
    "link": "The link belongs to the family, as in family=families.Binomial('probit').",
    "cov_kwds": "To choose the clusters, pass their column as cluster= to fit().",
    "use_t": "Set results.use_t = True, or use reml=True for t tests with the right df.",
    "drop_cols": "Remove a column in the formula, as in y ~ . - id.",
    **dict.fromkeys(["na_action", "na.action"], "Use missing='drop' or missing='raise'."),
}
_FUNCTIONS = {
    "cut": "Use pd.cut(x, [...]), with the breaks given.",
    "s": "A smooth s(x) can only be a term of the fixed effects, and not part of an expression.",
    **dict.fromkeys(["ti", "t2"], "There are only smooths of one variable: s(x), s(x, by=f)."),
    **dict.fromkeys(["Surv", "censored"], "It can only be the whole response."),
    "strata": "It can only be added to the other terms. For an effect in each stratum, write x:f.",
    "frailty": "A frailty is a random term: write (1 | group).",
    "cluster": "Pass cluster= to fit().",
    "tt": "For an effect that changes with time, split the rows and use Surv(start, stop, event).",
    "interaction": "Write a:b.",
    **dict.fromkeys(["ar1", "ou", "toep", "cs", "us", "corAR1"], _CORRELATION),
    "diag": "For uncorrelated random effects, write (1 + x || group).",
}
_TYPO = 0.8  # the least likeness of two spellings of one word


def _misspelt(word: str, choices: Iterable[str]) -> str:
    """Suggest a choice only for a slip of the finger, and never for a longer name that holds it."""
    close = [c for c in choices if abs(len(c) - len(word)) <= 2 and not word.endswith(c)]
    nearest = difflib.get_close_matches(word, [*close, *{word} & set(choices)], 1, _TYPO)
    return f"Did you mean {nearest[0]!r}?" if nearest else ""


def family_hint(key: str, known: Iterable[str]) -> str:
    """Return a sentence on a family that we do not have under this name."""
    return _FAMILIES.get(key) or _misspelt(key, list(known)) or _NONE


def function_hint(name: str, known: list[str]) -> str:
    """Return a sentence on a function that a formula does not have."""
    return _FUNCTIONS.get(name) or _misspelt(name, known)


def keyword_hint(name: str, known: set[str], elsewhere: dict[str, set[str]]) -> str:
    """Return a sentence on an unknown keyword; `elsewhere` has those of the other calls."""
    word = name.lower()
    if word in _KEYWORDS and word not in known:
        return _KEYWORDS[word]
    homes = [call for call, names in elsewhere.items() if word in names - known]
    return f"It belongs to {homes[0]}." if homes else _misspelt(word, known)
