"""Two real data sets, and a simulator."""

from importlib import resources
from typing import Any

import numpy as np
import pandas as pd

from ._specification.options import read_family
from ._util import check_choice

__all__ = ["load_insurance", "load_six_cities", "simulate"]

# Children by their wheezing at ages 7, 8, 9 and 10, from no-no-no-no, no-no-no-yes, ...
# to yes-yes-yes-yes. The first row is for mothers who did not smoke.
_SIX_CITIES = (
    (237, 10, 15, 4, 16, 2, 7, 3, 24, 3, 3, 2, 6, 2, 5, 11),
    (118, 6, 8, 2, 11, 1, 6, 4, 7, 3, 3, 1, 4, 2, 4, 7),
)


def load_insurance() -> pd.DataFrame:
    """Return whether 1,410 rice farmers in China bought a weather insurance.

    Returns
    -------
    DataFrame
        The response is ``takeup_survey`` (0 or 1). Each farmer lives in a natural village,
        ``address``, within an administrative ``village``. The other ten columns are the
        household's size (``agpop``) and rice area (``ricearea_2010``); its head's ``age``,
        ``male``, ``literacy``, ``risk_averse`` and perceived chance of a disaster
        (``disaster_prob``); two assigned treatments, which made buying the ``default`` and
        gave an ``intensive`` information session; and the share who had bought before
        (``pre_takeup_rate``). 32 rows lack a value.

    References
    ----------
    The data were collected by Jing Cai, Alain de Janvry and Elisabeth Sadoulet (2015), Social
    networks and the decision to insure, American Economic Journal: Applied Economics 7(2),
    81-108. This extract is ``social_insure`` of Nick Huntington-Klein's package causaldata
    0.1.5, under the MIT licence.
    """
    with (resources.files(__package__) / "data" / "insurance.csv").open("rb") as file:
        return pd.read_csv(file)


def load_six_cities() -> pd.DataFrame:
    """Return the wheezing of 537 children at ages 7 to 10, from the Six Cities study.

    Returns
    -------
    DataFrame
        2,148 rows with ``id``, ``wheeze`` (0 or 1), ``age`` (in years, less 9) and
        ``smoke`` (1 if the mother smoked).

    References
    ----------
    The data were collected by Ware et al. (1984), American Review of Respiratory Disease
    129, 366-374. This subset, a table of 32 counts, is that of Fitzmaurice and Laird
    (1993), Biometrika 80, 141-151; it is also ``ohio`` in the R package geepack.
    """
    cell = np.repeat(np.arange(32), np.ravel(_SIX_CITIES))
    child, visit = np.divmod(np.arange(4 * len(cell)), 4)
    wheeze = cell[child] >> (3 - visit) & 1
    return pd.DataFrame(
        {"id": child, "wheeze": wheeze, "age": visit - 2, "smoke": cell[child] // 16}
    )


def simulate(
    coefficients: Any,
    *,
    n_groups: int = 100,
    group_size: int = 5,
    family: Any = "gaussian",
    intercept: float = 0.0,
    variance: float = 1.0,
    dispersion: float = 1.0,
    design: str = "normal",
    correlation: float = 0.0,
    n_between: int = 0,
    seed: Any = None,
) -> pd.DataFrame:
    """Simulate clustered data with one random effect.

    Parameters
    ----------
    coefficients : array_like
        The effects of x1, x2, ...; zero for a null covariate.
    n_groups, group_size : int
        The number of groups, and of rows in each.
    family : str or family, default "gaussian"
    intercept : float, default 0
    variance : float, default 1
        The variance of the random effect.
    dispersion : float, default 1
        The family's φ: the residual variance, or 1/θ.
    design : {"normal", "article"}
        "normal" has standard normal covariates and a random intercept. "article" has
        covariates uniform on (0, 1) and a random slope on a uniform z, as in the
        simulation of Tung, Tran and Cuong.
    correlation : float, default 0
        The autoregressive correlation between neighboring normal covariates.
    n_between : int, default 0
        How many of the last covariates are constant within groups.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    DataFrame
        With ``y``, ``group``, x1, x2, ... and, for the article's design, ``z``.

    Examples
    --------
    >>> data = simulate([1.0, 0.0, -0.5], family="poisson", seed=1)
    >>> list(data.columns)
    ['y', 'group', 'x1', 'x2', 'x3']
    """
    check_choice("design", design, ("normal", "article"))
    family = read_family(family)
    rng = np.random.default_rng(seed)
    beta = np.asarray(coefficients, dtype=float)
    n = n_groups * group_size
    if beta.ndim != 1 or not 0 <= n_between <= len(beta):
        raise ValueError("coefficients must be a vector with at least n_between entries.")
    if min(n_groups, group_size) < 1 or variance < 0 or dispersion <= 0:
        raise ValueError("The sizes and the dispersion must be positive, and variance 0 or more.")
    if not abs(correlation) < 1 or (correlation and design == "article"):
        raise ValueError("correlation must be between -1 and 1, and needs design='normal'.")
    group = np.arange(n) // group_size
    x = rng.random((len(beta), n)) if design == "article" else rng.standard_normal((len(beta), n))
    for j in range(1, len(beta) if correlation else 0):
        x[j] = correlation * x[j - 1] + np.sqrt(1 - correlation**2) * x[j]
    x[len(beta) - n_between :] = x[len(beta) - n_between :, group * group_size]
    z = rng.random(n) if design == "article" else np.ones(n)
    eta = intercept + beta @ x + z * rng.normal(0, np.sqrt(variance), n_groups)[group]
    columns = {"y": family.sample(rng, family.mean(eta), np.ones(n), dispersion), "group": group}
    covariates = pd.DataFrame(x.T, columns=[f"x{j + 1}" for j in range(len(beta))])
    extra = [pd.DataFrame({"z": z})] if design == "article" else []
    return pd.concat([pd.DataFrame(columns), covariates, *extra], axis=1)
