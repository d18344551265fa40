"""Panels with serial correlation, and candidates of which some act as curves."""

import numpy as np
import pandas as pd

from glmmvb import BayesAdaptiveLassoGLMM, families

from . import misfits


def serial_panel(rng, kind):
    """Thirty candidates and the noise are all autoregressive. Normal rows have weak effects."""
    if kind == "binary":
        data, family = misfits.draw(rng, "serial, binary")
    else:
        panel = misfits.Panel(rng, 30, 20, 30, 0.9)
        y = 0.3 * (panel.x[:, 1] - panel.x[:, 2]) + panel.effects[panel.g] + panel.noise
        data, family = panel.frame(y, "gaussian")
    return data.assign(t=data.groupby("g").cumcount()), family


def curves_run(family, size, rng, groups=80, rows=8, p=20):
    """Two of the candidates act in a line, one as a parabola and one as a wave."""
    x, g = rng.uniform(-1, 1, (groups * rows, p)), np.arange(groups * rows) // rows
    wave = size * 0.7 * np.sin(5 * x[:, 3])
    rest = size * (0.7 * (x[:, 0] - x[:, 1]) + 1.5 * (x[:, 2] ** 2 - 1 / 3))
    eta = wave + rest + rng.normal(0, 0.7, groups)[g]
    kind = {"gaussian": families.Gaussian(), "binomial": families.Binomial()}[family]
    data = pd.DataFrame(x).add_prefix("x").assign(g=g)
    data["y"] = kind.sample(rng, kind.mean(eta), np.ones(len(g)), 1.0)
    smooths = " + ".join(f"s(x{j})" for j in range(p))
    results = BayesAdaptiveLassoGLMM.from_formula(
        f"y ~ {smooths} + (1 | g)", data, family=family
    ).fit()
    shapes = np.sign(results.edf.to_numpy() - 1)  # nothing, a line or a curve
    right = shapes == np.append([0, 0, 1, 1], -np.ones(p - 4))
    own = np.flatnonzero(results.params.index.str.contains(r"\bx3\b"))
    columns = results.model.exog[:, own] - results.model.exog[:, own].mean(axis=0)
    refit = results.refit()
    error = columns @ refit.params.to_numpy()[own] - (wave - wave.mean())
    variance = ((columns @ refit.cov_params().to_numpy()[np.ix_(own, own)]) * columns).sum(axis=1)
    covered = np.mean(error**2 < 1.96**2 * variance) if right[3] else np.nan
    return right.all(), right[:4].mean(), not right[4:].all(), covered
