"""How the cost of marginal effects and of debias() grows with ten times the size.

    python -m examples.studies.benchmarks.after_the_fit

Each time is the least of a few runs, on one thread.
"""

import timeit
import warnings

import numpy as np
from threadpoolctl import threadpool_limits

from glmmvb import BayesAdaptiveLassoGLMM, datasets

FAMILIES = "gaussian", "binomial", "poisson"
ALL = "y ~ . + (1 | group)"


def margins(family, levels):
    """get_margeff beside a factor of so many levels, on 4,000 rows."""
    data = datasets.simulate([0.5, 0], n_groups=200, group_size=20, family=family, seed=0)
    data["f"] = np.random.default_rng(1).permutation(data.index % levels).astype(str)
    data["f"] = "level " + data["f"]
    model = BayesAdaptiveLassoGLMM.from_formula(ALL, data, family=family)
    return model.fit(penalized=False).get_margeff


def debias(family, candidates, groups):
    """debias() of all candidates, of which three have an effect, on 1,000 rows."""
    effects = [0.8, -0.8, 0.8, *[0] * (candidates - 3)]
    data = datasets.simulate(
        effects, n_groups=groups, group_size=1000 // groups, family=family, seed=0
    )
    return BayesAdaptiveLassoGLMM.from_formula(ALL, data, family=family).fit().debias


def row(label, small, large):
    first, second = (min(timeit.repeat(call, number=1, repeat=2)) for call in (small, large))
    print(f"| {label} | {first:.2f} s | {second:.2f} s | {second / first:.0f} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| call | small | ten times the size | ratio |\n|---|---|---|---|")
    with threadpool_limits(1):
        for family in FAMILIES:
            row(f"get_margeff, {family}", margins(family, 30), margins(family, 300))
        for family in FAMILIES:
            for groups in (25, 100):
                calls = debias(family, 20, groups), debias(family, 200, groups)
                row(f"debias, {family}, {groups} groups", *calls)
