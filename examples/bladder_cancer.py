"""Does thiotepa delay the recurrences of bladder cancer? (Byar, 1980; Wei, Lin and Weissfeld, 1989)

Run ``python examples/bladder_cancer.py PATH`` on the table structures/bladder.csv that
tests/reference/get_data.R writes from ``bladder2`` of R's package survival.
"""

import sys

import pandas as pd

from glmmvb import BayesAdaptiveLassoGLMM

data = pd.read_csv(sys.argv[1])
model = BayesAdaptiveLassoGLMM.from_formula(
    "Surv(start, stop, event) ~ . + (1 | id)", data, family="cox", unpenalized=["thiotepa"]
)
results = model.fit()
print(results.summary())
print(results.debias("thiotepa").summary_frame(exponentiate=True).round(2))
print(results.test_proportional_hazards().round(2))

# The chance of no recurrence by 12 and by 24 months, among patients with two tumours at entry.
arms = pd.DataFrame({"thiotepa": [0, 1], "number": 2, "id": -1}, index=["placebo", "thiotepa"])
print(results.refit().predict_survival(arms, [12, 24]).round(2))
