"""The summary is short, and each piece of its advice can be pasted and fitted."""

import re
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import misfit_ignored, model
from simulated import misfits
from statsmodels.tools.sm_exceptions import SpecificationWarning

from glmmvb import BayesAdaptiveLassoGLMM, _progress, families
from glmmvb._diagnostics.remedies import Remedies

pytestmark = misfit_ignored
FEW = "y ~ x0 + x1 + x2 + x3 + x4 + (1 | g)"
SIMULATED = {
    "serial, normal": "cov_type='cluster'",
    "overdispersed, θ = 1": "family='negativebinomial'",
    "30% extra zeros": "family=families.ZeroInflated('poisson')",
    "endogenous": "mundlak=True",
}
REAL = [
    ("sleepstudy.csv", "Reaction ~ Days + (1 | Subject)", "gaussian", "(0 + Days | Subject)"),
    ("models/FineRoot.csv", "RLD ~ Zone + Spacing + (1 | Plant)", "tweedie", "(1 | Plant:Zone)"),
    ("corpus/hessianfly.csv", "y + f ~ gen + (1 | block)", "binomial", "family='betabinomial'"),
    ("models/Grunfeld.csv", "inv ~ value + capital + (1 | firm)", "gaussian", "cov_type='cluster'"),
]


def follow_the_advice(data, formula, family, **settings):
    """Fit the model, and then with each remedy as printed. Return the remedies.

    Only the refit has the model's errors, and so can be advised to take others.
    """
    results = model(data, formula, family, **settings).fit()
    assert len(str(results.summary()).split("===\n")[-1].splitlines()) <= 8
    assert "cov_type" not in str(results.summary())
    advised = pd.concat([results.diagnostics, results.refit().diagnostics]).query("remedy != ''")
    assert all(remedy in message for _, message, remedy in advised.to_numpy())
    for remedy in set(advised["remedy"]) - {"debias()"}:
        is_term = remedy.startswith("(")
        given = {} if is_term else eval(f"dict({remedy})", {"families": families})
        errors = {"cov_type": given.pop("cov_type", None)}
        changed = f"{formula} + {remedy}" if is_term else formula
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they are read from the table
            mended = model(data, changed, **{"family": family} | settings | given).fit(**errors)
        assert mended.converged and remedy not in set(mended.diagnostics["remedy"])
        assert not mended.diagnostics["message"].str.contains("not identified").any()
    return set(advised["remedy"])


@pytest.mark.parametrize("kind", SIMULATED)
def test_advice_on_simulated_misfits(kind):
    data, family = misfits.draw(np.random.default_rng(0), kind)
    assert SIMULATED[kind] in follow_the_advice(data, FEW, family, unpenalized="x0")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A variance is zero")
@pytest.mark.parametrize(("file", "formula", "family", "remedy"), REAL)
def test_advice_on_real_data(public_table, file, formula, family, remedy):
    assert remedy in follow_the_advice(public_table(file), formula, family)


@pytest.fixture
def sleep(public_table):
    return public_table("sleepstudy.csv")


def test_a_name_is_quoted_as_the_formula_needs(sleep):
    data = sleep.rename(columns={"Days": "day no.", "Subject": "the subject"})
    remedies = follow_the_advice(data, "Reaction ~ . + (1 | `the subject`)", "gaussian")
    assert "(0 + Q('day no.') | Q('the subject'))" in remedies


@pytest.mark.parametrize(
    ("random", "term", "remedy"),
    [
        ("(1 | g)", "x", "(0 + x | g)"),
        ("(1 | g)", "f", "(1 | g:f)"),
        ("(x | g)", "x", ""),
        ("(1 | g) + (1 | f:g)", "f", ""),
        ("(1 | g)", "C(visit)", ""),  # a cell would have one row
        ("(1 | g)", "arm", ""),  # a cell would be a group
    ],
)
def test_a_slope_is_advised_only_if_it_is_new_and_identified(frame, random, term, remedy):
    data = frame.assign(g=frame.group, x=frame.x1, visit=frame.index % 6, arm=frame.group > 19)
    built = model(data, f"y ~ {term} + {random}", "gaussian")._specification
    remedies = Remedies(built.design, built.options, built.spelling)
    assert remedies.slope(term, built.design.groupings[0]) == remedy


def test_a_model_from_arrays_is_not_advised_to_change_its_formula(sleep):
    built = BayesAdaptiveLassoGLMM(sleep.Reaction, sleep[["Days"]].assign(c=1.0), sleep.Subject)
    assert set(built.fit(cov_type="model").diagnostics["remedy"]) == {"cov_type='cluster'", ""}


def test_the_summary_counts_what_it_leaves_out_and_a_refit_does_not_warn_again(sleep):
    with pytest.warns(SpecificationWarning, match="too small"):
        results = model(sleep, "Reaction ~ Days + (1 | Subject)", "gaussian").fit(cov_type="model")
    *_, first, second, count = results.summary().extra_txt
    assert [first, second] == ["Warning: " + (said := results.diagnostics["message"])[0], said[1]]
    assert f"{len(said) - 2} more" in count
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert "too small" in results.refit().diagnostics["message"][0]


def test_long_work_shows_its_progress_with_or_without_tqdm(frame, monkeypatch, capsys):
    results = model(frame).fit()
    results.debias()
    assert not capsys.readouterr().err
    monkeypatch.setattr(_progress, "DELAY", 0)
    results.debias()
    assert re.search("Debiasing.*4/4", capsys.readouterr().err)
    model(frame).fit(progress=False)
    assert not capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    results.average()
    assert "Averaging: step 1 of 10" in capsys.readouterr().err
