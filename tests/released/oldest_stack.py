"""A fit whose labels are pandas' special types. Run as a script, it writes the fixture of format 5.

That was done with pandas 2.0.3, NumPy 1.26.1, SciPy 1.12 and statsmodels 0.14.0.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from glmmvb import BayesAdaptiveLassoGLMM

FORMULA = (
    "y ~ poly(x, 2) + ns(z, 3) + scale(w) + I(x > median(x) & z < 0.5) + band + C(month)"
    " + band.map(scores):w + (1 | day) + (1 | wait)"
)


def frame():
    row = np.arange(180)
    data = pd.DataFrame({"x": np.sin(row), "z": np.cos(2.0 * row), "w": np.sin(row**2 / 7.0)})
    days = pd.date_range("2020-03-20", periods=20, tz="Europe/Oslo")  # the clocks change in these
    data["day"], data["wait"] = days[row // 9], pd.to_timedelta(row % 9, "D")
    data["month"] = pd.period_range("2020-01", periods=4, freq="M")[row % 4]
    data["band"] = pd.cut(np.sin(3.0 * row), [-1, 0, 0.5, 1])
    data["y"] = data.x + np.sin(row // 9 * 5.0) + np.cos(row % 9 * 3.0) + np.sin(row**3 / 11.0)
    return data.set_axis(pd.date_range("2021", periods=180, tz="UTC"))


if __name__ == "__main__":
    data, folder = frame(), Path(sys.argv[1])
    scores = dict(zip(data.band.cat.categories, [1.0, 2.0, 2.0]))
    results = BayesAdaptiveLassoGLMM.from_formula(FORMULA, data).fit(penalized=False, robust=False)
    results.save(folder / "results.pickle")
    expected = {"summary": str(results.summary()), "fitted": results.fittedvalues.tolist()}
    (folder / "expected.json").write_text(json.dumps(expected, indent=0) + "\n")
