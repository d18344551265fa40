"""Objects that release 0.2 pickled by the paths of their classes, and fits with every transform.

Run as a script, it writes the fixture. That was done with that release, on the lowest versions
of its dependencies.
"""

import json
import pickle
import sys
from pathlib import Path

import newer_models
import numpy as np

from glmmvb import BayesAdaptiveLassoGLMM

TRANSFORMS = [
    "center(x1) + standardize(x2, ddof=1) + scale(x3)",
    "standardize(x1, center=False) + standardize(x2, rescale=False)",
    "bs(x1, 5) + bs(x2, knots=[0], degree=2, lower_bound=-9, upper_bound=9)",
    "0 + bs(x1, df=5, include_intercept=True)",
    "cr(x1, 4, constraints='center') + cc(x2, df=4, constraints='center')",
    "0 + cr(x2, knots=[-0.5, 0.5])",
    "te(cr(x1, 3), cr(x2, 3), constraints='center')",
    "poly(x1, 2) + ns(x2, 3)",
]


def objects():
    data, build = newer_models.with_variables(newer_models.frame()), BayesAdaptiveLassoGLMM
    graded = data.assign(y=np.digitize(data.y, data.y.quantile([0.3, 0.7])))
    formula = "y ~ bs(x1, 4) + scale(x2) + arm + (1 | group)"
    models = {
        "formula": build.from_formula(formula, data),
        "within": build.from_formula(formula, data, mundlak=True),
        "ordinal": build.from_formula(formula, graded, family="ordinal"),
        "arrays": build(data.y, data[["x1", "x2"]].assign(const=1.0), data.group),
    }
    fit, ordinal = (models[name].fit(penalized=False) for name in ("formula", "ordinal"))
    smaller = build.from_formula("y ~ arm + (1 | group)", data).fit(penalized=False)
    return {
        **models,
        "summary": fit.summary(),
        "prediction": fit.get_prediction(data.head(3)),
        "levels": ordinal.get_prediction(data.head(3)),
        "means": fit.refit(reml=True).marginal_means("arm"),
        "effects": fit.get_margeff(),
        "icc": fit.icc,
        "test": fit.compare_lr_test(smaller),
        "random term": fit.random_terms["group"],
        "posterior": fit.posterior,
        **{
            terms: build.from_formula(f"y ~ {terms} + (1 | group)", data).fit(penalized=False)
            for terms in TRANSFORMS
        },
    }


def numbers(name, value):
    """Return some figures that an object holds, or can compute."""
    if isinstance(value, BayesAdaptiveLassoGLMM):
        value = value.fit(penalized=False, reml=False)
    rows = newer_models.with_variables(newer_models.frame()).head(5)
    read = {
        "arrays": lambda: value.params,
        "summary": lambda: len(str(value)),
        "means": lambda: value.contrasts(),
        "icc": lambda: float(value),
        "test": lambda: value,
        "random term": lambda: value.sd,
        "posterior": lambda: value.precision.cov,
    }
    other = value.predict(rows) if hasattr(value, "predict") and name not in read else None
    found = read[name]() if name in read else value.summary_frame() if other is None else other
    return np.ravel(found).tolist()


if __name__ == "__main__":
    folder, made = Path(sys.argv[1]), objects()
    (folder / "objects.pickle").write_bytes(pickle.dumps(made, protocol=4))
    expected = {name: numbers(name, value) for name, value in made.items()}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
