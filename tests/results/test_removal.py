"""What a file holds after remove_data, searched for byte by byte."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import model
from numpy.testing import assert_allclose

from glmmvb import BayesAdaptiveLassoGLMM, BayesAdaptiveLassoGLMMResults, families

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
TOWNS = ["Ashford", "Brixham", "Cromer"]


def cohort():
    """x, dose and arm have effects, and income and town have none. Ten patients have one row."""
    rng, codes = np.random.default_rng(1), np.append(np.repeat(np.arange(50), 5), range(50, 60))
    n = len(codes)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "dose", "income"])
    data["id"] = [f"{'patient' if code < 50 else 'loner'}{code}" for code in codes]
    data["t"] = data.groupby("id").cumcount() + rng.uniform(0, 0.5, n)
    data = data.assign(arm=rng.choice(["drug", "placebo"], n), town=rng.choice(TOWNS, n))
    eta = data.x + np.sin(2 * data.dose) + (data.arm == "drug") + rng.normal(size=60)[codes]
    time = rng.exponential(np.exp(-eta))
    data = data.assign(y=eta + rng.normal(0, 0.5, n), count=rng.poisson(np.exp(eta / 2 + 1)))
    return data.assign(ward=codes % 6, time=time, died=time < 5, row=[f"row{j}" for j in range(n)])


DATA = cohort()
GAPS = DATA.assign(x=DATA.x.where(DATA.index % 9 > 0), town=DATA.town.where(DATA.index % 7 > 0))
TERMS = "x + s(dose) + arm + town"
MODELS = {
    "smooths": (f"y ~ {TERMS} + s(income) + (1 | id)", {}),
    "splines": (f"y ~ {TERMS} + bs(income, 5) + town:x + cr(t, 4) + (1 + x | id)", {}),
    "by": (f"y ~ {TERMS} + s(income, by=town) + (1 | id) + (1 | ward)", {}),
    "labels": ("y ~ x + arm + C(town, Sum) + I(income - max(income)) + (1 | ward/id)", {}),
    "columns": ("y ~ x + arm + town + (1 | id)", {"select": "columns"}),
    "mundlak": (f"y ~ {TERMS} + income + (1 | id)", {"mundlak": True}),
    "slopes": ("y ~ x + arm + town + (1 + town || id)", {"select_random": True}),
    "process": (f"count ~ {TERMS} + (1 | id) + ar1(0 + t | id)", {"family": "poisson"}),
    "ar1": (f"y ~ {TERMS}", {"residual": "ar1(t | id)"}),
    "cs": (f"y ~ {TERMS}", {"residual": "cs(t | id)"}),
    "each row": (f"count ~ {TERMS} + (1 | id) + (1 | row)", {"family": "poisson"}),
    "parts": (f"y ~ {TERMS} + (1 | id)", {"dispersion_formula": "~ town + s(income)"}),
    "ordinal": (
        "np.minimum(count, 3) ~ x + town + (1 | id)",
        {"family": families.Ordinal(), "mundlak": True},
    ),
    "cox": (f"Surv(time, died) ~ {TERMS} + (1 | id)", {"family": "cox"}),
    "imputed": ("y ~ x + dose + arm + town + income + (1 | id)", {"missing": "impute"}),
    "related": (
        "y ~ x + town + (1 | id)",
        {
            "relatedness": {
                "id": pd.DataFrame(0.7 * np.eye(61) + 0.3, *[[*DATA.id.unique(), "cousin"]] * 2)
            }
        },
    ),
}


def saved(results):
    results.save(file := io.BytesIO(), remove_data=True)
    return file.getvalue()


def found(content, values):
    return [value for value in np.ravel(values) if value and np.float64(value).tobytes() in content]


def assert_holds_no_row(content):
    assert not found(content, DATA[["x", "dose", "income", "t", "y"]])
    assert not found(content, DATA.time[~DATA.died])
    assert b"loner" not in content and b"row1" not in content


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_nothing_stays_of_a_single_row_or_a_dropped_term(name):
    formula, options = MODELS[name]
    built = model(GAPS if name == "imputed" else DATA, formula, **{"family": "gaussian"} | options)
    results = built.fit()
    assert "x" in results.selected and "town" not in str(results.selected)
    effects = [
        term.mean[term.mean.index.astype(str).str.contains("loner|row")]
        for term in results.random_terms.values()
    ]
    assert_holds_no_row(content := saved(results))
    assert not any(town.encode() in content for town in TOWNS)
    assert not any(found(content, own) for own in effects)

    loaded = BayesAdaptiveLassoGLMMResults.load(io.BytesIO(content))
    assert str(loaded.summary()) == str(results.summary()) or name in ("columns", "by")
    assert list(loaded.params) == list(results.params) and loaded.params.index.is_unique
    assert loaded.tidy().loc["x"].equals(results.tidy().loc["x"])
    # Groups of several rows are predicted as before, and the others as new ones are.
    new = DATA.assign(row="new", t=DATA.t + 1000)
    as_new = new.assign(id=new.id.str.replace("loner", "stranger"))
    if name == "cs":  # whose known groups borrow from residuals at any time
        new = as_new = new.assign(id="new")
    tables = loaded.get_prediction(new), results.get_prediction(as_new)
    assert_allclose(*(table.summary_frame() for table in tables), rtol=1e-6)
    assert (saved(loaded) and "town[T.Cromer]" in results.params) or name == "labels"


def test_the_group_means_go_with_their_term_or_their_only_row():
    results = model(DATA, MODELS["mundlak"][0], "gaussian", mundlak=True).fit()
    means = pd.DataFrame(results.model.exog, columns=results.params.index)
    content = saved(results)
    assert len(found(content, means["mean(x | id)"])) == 250
    assert not found(content, means["mean(income | id)"])
    assert not found(
        content, [results._fit.candidates.reader.center[results.params.index.get_loc("income")]]
    )


def test_an_average_forgets_its_single_rows_too():
    results = model(DATA, "count ~ x + arm + town + (1 | id)").fit().average(new_groups=True)
    assert_holds_no_row(content := saved(results))
    assert not found(content, results._fit.design.exog[250:, -1])
    as_new = DATA.assign(id=DATA.id.str.replace("loner", "stranger"))
    assert_allclose(pickle.loads(content).predict(DATA), results.predict(as_new))


def test_a_process_goes_whole_or_stays_whole():
    data = DATA[:250].assign(t=lambda d: d.index % 5 // 3)
    for rows, stays in (data, True), (data[:-1], False):
        results = model(rows, "count ~ x + ar1(0 + t | id)").fit()
        loaded = pickle.loads(saved(results))
        assert bool(loaded.random_effects) == stays
        if stays:
            assert_allclose(loaded.predict(data), results.predict(data))
    with pytest.warns(match="removed the process"):
        assert_allclose(loaded.predict(data), results.predict(data.assign(id="new")))


def test_a_note_or_a_credible_set_names_no_dropped_label():
    data = DATA.assign(
        twin=np.where(DATA.x + DATA.income / 20 > 0, "Above", "Below"), same="Everyone"
    )
    data = data.assign(high=1.0 * (data.x > 0), y=data.dose + 1.5 * (data.x > 0) + data.t)
    results = model(data, "y ~ high + twin + same + (1 | id)", "gaussian", select="columns").fit()
    text = str(results.summary()) + str(results.credible_sets)
    assert "Below" in str(results.credible_sets) and "Everyone" in text
    assert b"Below" not in saved(results) and b"Everyone" not in saved(results)


@pytest.mark.filterwarnings("error")
def test_a_smooth_still_knows_about_where_its_data_end():
    results = model(DATA, "y ~ x + arm + s(dose) + (1 | id)", "gaussian").fit()
    loaded = pickle.loads(saved(results))
    assert loaded.predict(DATA[:250]).equals(results.predict(DATA[:250]))
    for fit, beyond in (results, 1e-6), (loaded, 0.7):
        with pytest.warns(match="beyond its range"):
            fit.predict(DATA[:1].assign(dose=DATA.dose.max() + beyond))


def test_in_place_and_from_arrays():
    results = BayesAdaptiveLassoGLMM(DATA.y, DATA[["x", "income"]].assign(const=1), DATA.id).fit()
    assert len(results.random_effects) == 60
    results.remove_data()
    assert len(results.random_effects) == 50
    assert_holds_no_row(pickle.dumps(results))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mundlak", "process", "cox", "ordinal", "imputed"])
def test_pickled_means_and_effects_hold_no_row(name):
    formula, options = MODELS[name]
    built = model(
        GAPS if name == "imputed" else DATA,
        formula.replace("x + town", "x + arm"),
        **{"family": "gaussian"} | options,
    )
    results = built.fit()
    rows = [
        results.predict(which="linear"),
        *(t.mean.iloc[:, 0] for t in results.random_terms.values()),
    ]
    for source in results, results.refit(), results.debias("arm"):
        means = source.marginal_means("arm", which="linear")
        assert_holds_no_row(content := pickle.dumps([means, source.get_margeff()]))
        assert not found(content, np.concatenate(rows)) and b"patient" not in content
        assert len(content) < 40_000 + 400_000 * (name == "imputed")
        assert pickle.loads(content)[0].contrasts().equals(means.contrasts())
    content = pickle.dumps(results.get_prediction(DATA[:1].assign(x=0, dose=0, income=0, t=0)))
    assert not found(content, results._fit.predictor)


def test_the_first_time_of_a_series_goes_too():
    data = DATA.assign(t=DATA.t + 1234.5)
    results = model(data, "y ~ x", "gaussian", residual="ar1(t | id)").fit()
    assert not found(saved(results), data.t)
