"""Default fits whose outputs are stored, so that a change to the rule shows in the tests.

After a change that is meant, ``python -m stored_defaults`` writes them again. It needs this
folder, tests and tests/released on PYTHONPATH.
"""

import json
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import stored_fits
from simulated import misfits

from glmmvb import BayesAdaptiveLassoGLMM, datasets

PATH = Path(__file__).parents[1] / "fixtures" / "default_fits.json"
ALL = "y ~ . + (1 | g)"


def fit(data, family, formula=ALL, model=None, **settings):
    built = BayesAdaptiveLassoGLMM.from_formula(formula, data, family=family, **(model or {}))
    return built.fit(**settings)


def misfit(kind, p=12, **settings):
    return fit(*misfits.draw(np.random.default_rng(0), kind, p=p), **settings)


def structured(family, formula, *sizes, **model):
    return fit(stored_fits.draw(family, *sizes), stored_fits.FAMILIES[family], formula, model)


def insurance(**settings):
    formula = "takeup_survey ~ . + (1 | village/address)"
    return fit(datasets.load_insurance().dropna(), "binomial", formula, **settings)


FITS = {
    **{kind: partial(misfit, kind) for kind in misfits.KINDS},
    **{
        f"{family} {name}": partial(structured, family, formula)
        for family in ("gaussian", "logit", "negativebinomial")
        for name, formula in stored_fits.STRUCTURES.items()
    },
    "wide": partial(misfit, "serial, normal", 600),
    "tall": partial(structured, "poisson", stored_fits.ONE, 30, 1000),
    "heredity": partial(structured, "poisson", stored_fits.INTERACTIONS, heredity=True),
    "slopes": partial(
        structured, "gaussian", "y ~ x1 + x2 + f + (1 + x1 + x2 | group)", select_random=True
    ),
    "centres": lambda: fit(misfits.centres(np.random.default_rng(0))[0], "gaussian"),
    "long panel": lambda: fit(misfits.long_panel(np.random.default_rng(0)), "gaussian"),
    "few groups": lambda: fit(misfits.few_groups(np.random.default_rng(0), 6, 4, 3), "gaussian"),
    "insurance": insurance,
    "insurance, fdr": partial(insurance, fdr=0.1),
}


def outputs(results):
    """The coefficients, and the evidence of the ten strongest terms."""
    strongest = results.evidence.nlargest(10, "statistic")
    columns = {name: strongest[name] for name in ("statistic", "design_effect", "threshold")}
    columns["params"] = results.params[results.params != 0]
    return {name: {key: float(f"{v:.6g}") for key, v in c.items()} for name, c in columns.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    lines = (f"{json.dumps(name)}: {json.dumps(outputs(run()))}" for name, run in FITS.items())
    PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n")
