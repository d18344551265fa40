"""Saved results."""

import io
import json
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, fit, misfit_ignored
from numpy.testing import assert_allclose
from scipy import sparse

from glmmvb import BayesAdaptiveLassoGLMM, BayesAdaptiveLassoGLMMResults
from glmmvb._io import records as _records

FIXTURES = Path(__file__).parents[1] / "fixtures"
FORMULA = "y ~ center(x1) + bs(x2, df=4) + np.exp(x3) + C(f, Sum) + (1 | group)"
load = BayesAdaptiveLassoGLMMResults.load


@pytest.mark.slow
@pytest.mark.parametrize("remove_data", [False, True])
def test_a_fresh_process_summarizes_and_predicts(frame, tmp_path, remove_data):
    results = fit(frame, FORMULA)
    results.save(tmp_path / "fit", remove_data=remove_data)
    frame[:9].to_pickle(tmp_path / "new")
    code = (
        "import pickle, pandas; r = pickle.load(open('fit', 'rb')); print(r.summary());"
        "r.get_prediction(pandas.read_pickle('new')).summary_frame().to_pickle('out')"
    )
    done = subprocess.run(
        [sys.executable, "-X", "utf8", "-c", code],
        cwd=tmp_path,
        capture_output=True,
        encoding="utf8",
    )
    assert done.stdout.strip() == str(results.summary()).strip(), done.stderr
    assert_allclose(pd.read_pickle(tmp_path / "out"), results.get_prediction().summary_frame()[:9])


@pytest.mark.parametrize(
    "index",
    [
        lambda n: pd.date_range("2020", periods=n, tz="Europe/Oslo", name="day"),
        lambda n: pd.MultiIndex.from_arrays([np.arange(n) % 3, ["a"] * n], names=["i", "j"]),
        lambda n: pd.Index([f"row {i}" for i in range(n)]),
    ],
)
@misfit_ignored
def test_pickled_results_are_whole(frame, index):
    results = fit(frame.assign(f=pd.qcut(frame.x1, 3)).set_axis(index(len(frame))))
    results.label = "mine"
    loaded = pickle.loads(pickle.dumps(results))
    assert loaded.label == "mine" and loaded.history.equals(results.history)
    assert loaded.resid_deviance.index.tolist() == results.resid_deviance.index.tolist()
    assert_same(loaded.refit(), results.refit())


@misfit_ignored
def test_a_sparse_model_round_trips(frame):
    exog = sparse.csr_array(frame[["x1", "x2"]].assign(const=1).to_numpy())
    results, file = BayesAdaptiveLassoGLMM(frame.y, exog, frame.group).fit(), io.BytesIO()
    results.save(file)
    assert_allclose(load(io.BytesIO(file.getvalue())).predict(), results.fittedvalues)


def test_remove_data_leaves_no_row(frame, tmp_path):
    frame.index = [f"patient {i}" for i in range(len(frame))]
    results = fit(frame, "y ~ center(x1) + x2 + f + offset(x3 / 9) + (1 | group)")
    results.save(tmp_path / "fit", remove_data=True)
    content = (tmp_path / "fit").read_bytes()
    values = [*frame.x2, *(frame.x3 / 9), *results.model.exog[:, 3], *np.log(results.fittedvalues)]
    assert b"patient" not in content and not any(np.float64(v).tobytes() in content for v in values)
    with pytest.raises(ValueError, match="remove_data"):
        load(tmp_path / "fit").refit()
    results.remove_data()
    assert_allclose(results.predict(frame), load(tmp_path / "fit").predict(frame))


@misfit_ignored
def test_a_failed_save_leaves_the_old_file_whole(frame, tmp_path, monkeypatch):
    results, path = fit(frame), tmp_path / "fit"
    results.save(path)
    before = path.read_bytes()

    def local(values):
        return values

    with pytest.raises(pickle.PicklingError, match="top level of a module"):
        fit(frame, "y ~ local(x1) + (1 | group)").save(path)

    def full(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        results.refit().save(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_other_files_are_refused(frame, monkeypatch):
    results = fit(frame)
    with monkeypatch.context() as patch:
        patch.setattr(_records, "FORMAT", _records.FORMAT + 1)
        later = pickle.dumps(results)
    for content, message in [
        (later, "later release"),
        (later[:200], "damaged"),
        (pickle.dumps([]), "not glmmvb"),
    ]:
        with pytest.raises(ValueError, match=message):
            load(io.BytesIO(content))


@pytest.mark.usefixtures("new_groups_at_zero")
def test_format_1_opens_whole():
    """The fixture is never written again; the expected values were recorded beside it."""
    results = load(FIXTURES / "format_1.pickle")
    expected = json.loads((FIXTURES / "format_1.json").read_text())
    assert results.params.to_dict() == pytest.approx(expected["params"])
    assert_allclose(results.bse.fillna(0), expected["bse"])
    assert_allclose(
        results.get_prediction(expected["new"]).summary_frame(), expected["prediction"], rtol=1e-6
    )
    assert_allclose(results.resid_deviance[:3], expected["residuals"])
    assert results.theta == pytest.approx(expected["theta"]) and "site:group" in str(
        results.summary()
    )
    assert results.refit().llf == pytest.approx(expected["refit_llf"], abs=1e-3)


def test_no_damage_goes_unnoticed(frame):
    results, file = fit(frame), io.BytesIO()
    results.save(file, remove_data=True)
    content = file.getvalue()
    for place in [*range(90), *range(90, len(content), 37)]:
        damaged = bytearray(content)
        damaged[place] ^= 0x04
        try:
            loaded = load(io.BytesIO(damaged))
        except ValueError as error:
            assert "damaged" in str(error) or "later release" in str(error)
        else:  # the bytes that only frame the pickle
            assert place < 90 and str(loaded.summary()) == str(results.summary())


@pytest.mark.parametrize("content", [b"", b"y,x\n1,2\n", b"PK\x03\x04", bytes(100)])
def test_a_file_of_another_kind(content):
    with pytest.raises(ValueError, match="holds no saved results"):
        load(io.BytesIO(content))


def doubled(values):
    return 2 * values


def test_a_function_that_is_gone_is_named(frame, monkeypatch):
    content = pickle.dumps(fit(frame, "y ~ doubled(x1) + x2 + f + (1 | group)"))
    monkeypatch.delitem(globals(), "doubled")
    with pytest.raises(ValueError, match="^The saved object needs doubled from the module"):
        load(io.BytesIO(content))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_saving_to_a_pipe_writes_through_it(frame, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        fit(frame).save(pipe, remove_data=True)
        assert load(reader).converged and pipe.is_fifo()
