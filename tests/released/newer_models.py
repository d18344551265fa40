"""Fits with what formats 6 to 9 added. Run as a script, it writes the fixture of one of them."""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import stored_fits

from glmmvb import BayesAdaptiveLassoGLMM, families

FORMULA = "y ~ x1 + x2 + x5 + (1 | group)"
VARIABLES = "y ~ x1 + arm + C(year) + np.log(dose) + (1 | group)"


def frame(family="gaussian"):
    return stored_fits.draw(family, 5, 30)


def new_rows():
    """The groups are one with rows, one that only the relatedness knows, and a new one."""
    return with_variables(frame()).head(3).assign(group=[0, 30, 99])


def fit(data, formula=FORMULA, **settings):
    return BayesAdaptiveLassoGLMM.from_formula(formula, data, **settings).fit()


def format_6():
    data = frame().eval("y = y + x2 * sin(group)")
    slopes = fit(data, "y ~ x1 + x2 + x5 + (1 + x2 + x5 || group)", select_random=True)
    return {"slopes": slopes, "average": slopes.average(draws=160)}


def format_7():
    data, counts = frame(), frame("negativebinomial")
    grades = pd.qcut(data.y, 4, ["none", "mild", "moderate", "severe"])
    apart = np.abs(np.subtract.outer(np.arange(31), np.arange(31)))
    return {
        "ordinal": fit(data.assign(y=grades), family=families.Ordinal("probit")),
        "hurdle": fit(counts, family=families.Hurdle("negativebinomial")),
        "tweedie": fit(counts.assign(y=counts.y * np.exp(data.x4 / 4)), family="tweedie"),
        "weights": fit(data, var_weights=1 + data.item / 4),
        "related": fit(data, relatedness={"group": pd.DataFrame(2 * 0.5**apart)}),
    }


def format_8():
    return {
        "variables": fit(
            with_variables(frame()), VARIABLES, unpenalized=["arm", "C(year)", "np.log(dose)"]
        )
    }


def format_9():
    data = frame().eval("y = y + x2 * sin(group)")
    formula = "y ~ x1 + x2 + x3 + x4 + x5 + (1 + x2 + x5 || group)"
    built = BayesAdaptiveLassoGLMM.from_formula(formula, data, select_random=True)
    contextual = data.assign(y=data.y + 3 * data.x1.groupby(data.group).transform("mean"))
    dated = with_variables(frame()).eval(
        "y = x1 / 3 + 2 * sin(group + visit / 2) + 2 * sin(2 * x2) + x5"
    )
    gaps = dated.assign(x1=dated.x1.mask(dated.x4 > 1), arm=dated.arm.mask(dated.x3 > 1))
    timed = frame().eval("y = exp(y)")
    return {
        "fdr": built.fit(fdr=0.1),
        "average": fit(contextual).average(new_groups=True),
        "smooth": fit(dated[3:], "y ~ x1 + s(x2)", residual="ar1(day | group)"),
        "mmrm": fit(dated[3:].query("visit < 3"), "y ~ x1", residual="us(visit | group)"),
        "process": fit(dated[3:], "y ~ x1 + x2 + ar1(0 + day | group)"),
        "cox": fit(
            timed, "Surv(y, x4 > -1) ~ x1 + x2 + strata(x3 > 0) + (x1 | group)", family="cox"
        ),
        "tobit": fit(frame(), "censored(y, lower=x3 - 1) ~ x1 + x2 + (x1 | group)"),
        "parts": fit(
            frame("negativebinomial").eval("y = y * (x3 + x4 > -1)"),
            family=families.Hurdle("negativebinomial"),
            zero_formula="~ x3 + x5 + offset(x4)",
            dispersion_formula="~ x1",
        ),
        "imputed": fit(gaps, "y ~ x1 + arm + (1 | group)", missing="impute"),
        "tables": fit([frame().eval(f"x1 = x1 + {j} * x3 * (x4 > 1)") for j in range(3)]),
    }


def with_variables(data):
    arm = pd.Categorical(np.where(data.index % 2, "drug", "placebo"), ["placebo", "drug"])
    visit = data.groupby("group").cumcount()
    data = data.assign(
        visit=visit, day=pd.Timestamp("2024-01-01") + pd.to_timedelta(7 * visit, "D")
    )
    return data.assign(arm=arm, year=(2020 + data.index % 3).astype(str), dose=np.exp(data.x2))


def outputs(results):
    table = results.get_prediction(new_rows()).summary_frame()
    numbers = np.append(results.predict(new_rows()), table)
    return {"summary": str(results.summary()), "predictions": numbers.tolist()}


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    fits = globals()[folder.name]()
    (folder / "results.pickle").write_bytes(pickle.dumps(fits, protocol=4))
    expected = {name: outputs(results) for name, results in fits.items()}
    if "variables" in fits:
        expected["variables"]["effects"] = fits["variables"].get_margeff().margeff.to_dict()
    if "cox" in fits:
        expected["cox"]["curves"] = fits["cox"].predict_survival(new_rows(), 1)[1].tolist()
    if "fdr" in fits:
        expected["fdr"]["pvalues"] = fits["fdr"].evidence["pvalue"].to_dict()
    (folder / "expected.json").write_text(json.dumps(expected, indent=0) + "\n")
