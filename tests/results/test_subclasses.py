"""A user's subclasses of the model and the results, and what statsmodels' tools ask of a model."""

import copy
import io
import pickle
import pickletools
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, misfit_ignored
from numpy.testing import assert_allclose
from statsmodels.imputation import mice

from glmmvb import BayesAdaptiveLassoGLMM, BayesAdaptiveLassoGLMMResults, datasets

pytestmark = misfit_ignored
DATA = datasets.simulate([0.6, -0.5, 0], n_groups=30, seed=1).assign(f=list("abc") * 50)
FORMULA = "y ~ x1 + x2 + x3 + (1 | group)"


class OwnResults(BayesAdaptiveLassoGLMMResults):
    def headline(self):
        return f"{self.model.note}: {self.selected}"


class OwnModel(BayesAdaptiveLassoGLMM):
    results_class = OwnResults

    def __init__(self, *args, note=None, **options):
        super().__init__(*args, **options)
        self.note = note


def saved(results, **settings):
    results.save(file := io.BytesIO(), **settings)
    return file.getvalue()


def loaded(results, **settings):
    return BayesAdaptiveLassoGLMMResults.load(io.BytesIO(saved(results, **settings)))


@pytest.mark.parametrize(
    "again",
    [
        lambda results: results.refit(),
        copy.copy,
        copy.deepcopy,
        lambda results: pickle.loads(pickle.dumps(results)),
        loaded,
        lambda results: loaded(results, remove_data=True),
        lambda results: loaded(results).refit(),
        lambda results: pickle.loads(pickle.dumps(results.model)).fit(),
        lambda results: (results.bootstrap(2, seed=0), results)[1],
    ],
)
def test_subclasses_and_their_keywords_survive(again):
    results = again(OwnModel.from_formula(FORMULA, DATA, note="pilot").fit())
    assert (type(results), type(results.model)) == (OwnResults, OwnModel)
    assert results.headline() == "pilot: ['x1', 'x2']"


def test_a_misspelt_keyword_of_a_subclass_is_refused():
    with pytest.raises(TypeError, match="noet"):
        OwnModel.from_formula(FORMULA, DATA, noet="pilot")


def test_a_subclass_may_set_an_option():
    class Counts(BayesAdaptiveLassoGLMM):
        def __init__(self, endog, exog, groups, **options):
            super().__init__(endog, exog, groups, family="poisson", **options)

    data = datasets.simulate([0.6, -0.5, 0], family="poisson", n_groups=30, seed=1)
    plain = BayesAdaptiveLassoGLMM.from_formula(FORMULA, data, family="poisson")
    assert_same(Counts.from_formula(FORMULA, data).fit(), plain.fit())


def test_a_subclass_that_changes_the_arrays_of_a_formula_is_warned():
    class Doubled(BayesAdaptiveLassoGLMM):
        def __init__(self, endog, *args, **options):
            super().__init__(2 * endog, *args, **options)

    with pytest.warns(UserWarning, match="changes the arrays"):
        Doubled.from_formula(FORMULA, DATA)


def test_a_file_opens_with_a_warning_where_its_subclass_is_gone(monkeypatch):
    results = OwnModel.from_formula(FORMULA, DATA, note="pilot").fit()
    content = saved(results)
    monkeypatch.delattr(sys.modules[__name__], "OwnResults")
    with pytest.warns(UserWarning, match="OwnResults cannot be found"):
        opened = BayesAdaptiveLassoGLMMResults.load(io.BytesIO(content))
    assert type(opened) is BayesAdaptiveLassoGLMMResults and opened.model.note == "pilot"
    assert_same(opened, results)


def test_remove_data_drops_the_rows_that_a_subclass_keeps():
    results = OwnModel.from_formula(FORMULA, DATA, note=DATA.y).fit()
    assert loaded(results).model.note.equals(DATA.y)
    assert loaded(results, remove_data=True).model.note is None
    assert results.model.note.equals(DATA.y)


def test_results_class_must_be_one():
    wrong = type("Wrong", (BayesAdaptiveLassoGLMM,), {"results_class": dict})
    with pytest.raises(TypeError, match="results_class must be a subclass"):
        wrong.from_formula(FORMULA, DATA).fit()


@pytest.mark.parametrize(
    ("formula", "settings"),
    [
        ("y ~ x1 + f + (1 + x1 | group)", {"offset": "x2", "unpenalized": ["f"]}),
        ("y ~ x1 * f + (1 + x1 || group)", {"heredity": True, "freq_weights": 1 + DATA.index % 2}),
        ("I(y > 0) ~ x1 + x2 + (1 | group) + (1 | f)", {"family": "binomial"}),
    ],
)
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.EstimationWarning")
def test_the_init_keywords_rebuild_the_model(formula, settings):
    built = OwnModel.from_formula(formula, DATA, note="pilot", **settings)
    twin = OwnModel(built.data.orig_endog, built.data.orig_exog, **built._get_init_kwds())
    assert twin.note == "pilot"
    first, second = built.fit(), twin.fit()
    assert_allclose([*first.params, first.llf], [*second.params, second.llf], rtol=1e-6)


def test_the_data_of_a_model():
    data = DATA.assign(x1=DATA.x1.mask(DATA.index == 3))
    built = BayesAdaptiveLassoGLMM.from_formula(FORMULA, data, missing="drop")
    assert built.data.frame.equals(data) and 3 not in built.data.row_labels
    assert built.data.orig_endog.equals(data.y.drop(3))


def test_statsmodels_multiple_imputation_runs():
    data = DATA.drop(columns="f").astype(float)
    data.loc[::15, "x2"] = np.nan
    np.random.seed(0)  # noqa: NPY002 (MICE draws from the global state)
    settings = {"init_kwds": {}, "fit_kwds": {"penalized": False}}
    imputer = mice.MICE(FORMULA, BayesAdaptiveLassoGLMM, mice.MICEData(data), **settings)
    pooled = imputer.fit(n_burnin=1, n_imputations=3)
    complete = BayesAdaptiveLassoGLMM.from_formula(FORMULA, DATA).fit(penalized=False)
    assert_allclose(pooled.params, complete.params, atol=complete.bse.min())


@pytest.mark.slow
def test_importing_changes_nothing_in_statsmodels():
    code = (
        "from statsmodels.iolib import summary2 as s; before = dict(vars(s)); import glmmvb; "
        "glmmvb.summary_col; assert all(vars(s)[k] is v for k, v in before.items())"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def names_in(content):
    """Yield each string of a pickle, and of the pickles within it."""
    for _, value, _ in pickletools.genops(content):
        if isinstance(value, str):
            yield value
        elif isinstance(value, bytes) and b"\x80\x04" in (value[:2], value[32:34]):
            yield from names_in(value[value.index(b"\x80\x04", 0 if value[0] == 0x80 else 32) :])


def test_a_saved_file_names_no_private_class_and_nothing_of_patsys_state():
    splines = "bs(x2, df=4) + cr(x3, df=3, constraints='center')"
    formula = f"y ~ center(x1) + {splines} + C(f, Sum) + (1 | group)"
    results = BayesAdaptiveLassoGLMM.from_formula(formula, DATA).fit(penalized=False)
    plain = BayesAdaptiveLassoGLMM.from_formula(FORMULA, DATA).fit()
    made = plain.average(draws=16), plain.bootstrap(2, seed=0), plain.debias("x1")
    for each in (results, results.model, results.get_prediction(), results.summary(), *made):
        names = set(names_in(pickle.dumps(each, protocol=4)))
        modules = {name for name in names if name.startswith(("glmmvb.", "patsy."))}
        assert "rebuild" in names or "restore" in names
        assert modules <= {"glmmvb._io.records", "patsy.contrasts"}
    new = pd.DataFrame(DATA[:5])
    assert loaded(results, remove_data=True).predict(new).equals(results.predict(new))
