"""Fits by other packages, without selection. Each returns seconds, or None if it cannot run."""

import contextlib
import importlib.util
import io
import shutil
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse


def seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def gpboost(data):
    if importlib.util.find_spec("gpboost") is None:
        return None
    from gpboost import GPModel

    likelihood = {"binomial": "bernoulli_logit"}.get(data.family, data.family)
    settings = {"likelihood": likelihood, "group_data": data.groups}
    if data.slope is not None:
        settings |= {"group_rand_coef_data": data.slope, "ind_effect_group_rand_coef": [1]}
    with contextlib.redirect_stdout(io.StringIO()):
        return seconds(lambda: GPModel(**settings).fit(y=data.y, X=data.exog))


def statsmodels(data):
    from statsmodels.api import BinomialBayesMixedGLM, MixedLM, PoissonBayesMixedGLM

    def fit():
        if data.family == "gaussian":
            return MixedLM(data.y, data.exog, data.groups).fit(reml=False)
        kind = BinomialBayesMixedGLM if data.family == "binomial" else PoissonBayesMixedGLM
        dummies = sparse.csr_matrix((np.ones(len(data.y)), (np.arange(len(data.y)), data.groups)))
        return kind(data.y, data.exog, dummies, np.zeros(dummies.shape[1], dtype=int)).fit_vb()

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return seconds(fit)


def lme4(data):
    if shutil.which("Rscript") is None:
        return None
    call = (
        "lmer(f, d, REML = FALSE)" if data.family == "gaussian" else f"glmer(f, d, {data.family})"
    )
    script = (
        "library(lme4); d <- read.csv(commandArgs(TRUE)); "
        "f <- reformulate(c(setdiff(names(d), c('y', 'g')), '(1 | g)'), 'y'); "
        f"cat(system.time({call})[['elapsed']])"
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        frame = pd.DataFrame(data.exog[:, 1:]).add_prefix("x").assign(y=data.y, g=data.groups)
        frame.to_csv(path, index=False)
        done = subprocess.run(["Rscript", "-e", script, path], capture_output=True, text=True)
    return float(done.stdout) if done.returncode == 0 else None


def lme4_model(path, formula, family, link, offset, timeout):
    """Fit a model of the corpus. One that takes longer than `timeout` counts as that long."""
    if shutil.which("Rscript") is None:
        return None
    response, terms = formula.split("~")
    response = f"cbind({response.replace('+', ',')})" if "+" in response else response
    formula = f"{response} ~ {terms}" + f" + offset({offset})" * bool(offset)
    call = {
        "gaussian": f"lmer({formula}, d, REML = FALSE)",
        "nbinom2": f"glmer.nb({formula}, d)",
        "gamma": f"glmer({formula}, d, Gamma('log'))",
    }.get(family, f"glmer({formula}, d, {family}('{link}'))")
    script = (
        "library(lme4); d <- read.csv(commandArgs(TRUE), stringsAsFactors = TRUE); "
        f"cat(system.time({call})[['elapsed']])"
    )
    try:
        done = subprocess.run(
            ["Rscript", "-e", script, path], capture_output=True, text=True, timeout=timeout
        )
    except subprocess.TimeoutExpired:
        return float(timeout)
    return float(done.stdout) if done.returncode == 0 else None


def in_r(package, prepare, call, data):
    """Time a call on the table d, after the R code `prepare`."""
    if shutil.which("Rscript") is None:
        return None
    script = (
        f"library({package}); d <- read.csv(commandArgs(TRUE)); {prepare}; "
        f"cat(system.time({call})[['elapsed']])"
    )
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"), index=False)
        done = subprocess.run(["Rscript", "-e", script, path], capture_output=True, text=True)
    return float(done.stdout) if done.returncode == 0 else None
