"""The code in the docs runs, and prints what they show."""

import doctest
import inspect
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from documented import INCLUDED
from helpers import misfit_ignored
from matplotlib import pyplot

import glmmvb
from glmmvb import (
    BayesAdaptiveLassoGLMM,
    BayesAdaptiveLassoGLMMResults,
    datasets,
    families,
    sklearn,
    testing,
    updaters,
)

ROOT = Path(__file__).parents[1]
PAGES = {"README.md": ROOT / "README.md"} | {
    path.relative_to(ROOT / "docs").as_posix(): path for path in sorted(ROOT.glob("docs/**/*.md"))
}


def text(name):
    return PAGES[name].read_text(encoding="utf8")


def blocks(name):
    return re.findall(r"^```python\n(.*?)^```", text(name), re.S | re.M)


@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name)])
def test_code_runs(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    scope = {"__name__": "__main__"}
    for block in blocks(name):
        exec(compile(block, name, "exec"), scope)
    pyplot.close("all")
    assert capsys.readouterr().out


def test_the_extension_page_includes_every_example():
    assert sorted(ROOT / path for path in INCLUDED) == sorted(ROOT.glob("examples/custom_*.py"))


# pytest itself runs the checks.
@pytest.mark.slow
@pytest.mark.parametrize("path", [path for path in INCLUDED if "checks" not in path])
def test_included_code_runs(path, capsys):
    runpy.run_path(str(ROOT / path), run_name="__main__")
    assert capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.EstimationWarning")
@misfit_ignored
@pytest.mark.parametrize("call", re.findall(r"`(glmm\(.*?)` \|", text("from-r.md")))
def test_calls_for_r_users(call):
    data = datasets.simulate(
        [0.4], n_groups=24, group_size=8, family="poisson", intercept=1, seed=0
    )
    data = data.assign(x=data.x1, g=data.group, a=data.group // 4, b=data.group % 4, t=2.0)
    data = data.assign(y=data.y + 1, s=np.minimum(data.y, 9), f=9 - np.minimum(data.y, 9))
    data["time"], data["e"] = np.exp(data.index / 999) / data.y, data.index % 5 > 0
    data["v"] = data["visit"] = data.groupby("g").cumcount()
    scope = {"glmm": BayesAdaptiveLassoGLMM.from_formula, "d": data, "families": families}
    scope["K"] = pd.DataFrame(np.eye(24) + 0.5 * np.eye(24)[::-1])
    results = eval(call.replace("\\|", "|"), scope | {"Priors": glmmvb.Priors})
    assert results.converged and results.params["x"] > 0


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    targets = re.findall(r"\]\((?!http)([^)#]+)", text(name))
    assert [target for target in targets if not (PAGES[name].parent / target).exists()] == []


def test_public_names_have_docstrings():
    modules = glmmvb, datasets, families, sklearn, testing, updaters
    public = [(name, getattr(module, name)) for module in modules for name in module.__all__]
    parts = [kind for kind in BayesAdaptiveLassoGLMMResults.__mro__ if "glmmvb" in kind.__module__]
    public += [item for part in parts for item in vars(part).items() if item[0][0] != "_"]
    internal = inspect.getdoc(updaters.State).partition("Notes")[2]
    of_state = vars(updaters.State).items()
    public += [item for item in of_state if item[0][0] != "_" and f"``{item[0]}``" not in internal]
    assert [name for name, value in public if not inspect.getdoc(value)] == []


def test_the_readme_shows_what_its_example_prints(monkeypatch, capsys):
    shown = re.search(r"^```text\n(.*?)^```", text("README.md"), re.S | re.M)[1]
    monkeypatch.setattr(sys, "argv", ["first_fit.py"])
    runpy.run_path(str(ROOT / "examples" / "first_fit.py"))
    assert capsys.readouterr().out == shown
    assert (
        blocks("README.md")[0].partition("\n\n")[2]
        in (ROOT / "examples" / "first_fit.py").read_text()
    )


def test_the_version_is_the_same_everywhere():
    assert f"version: {glmmvb.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert re.search(r"^## (\d.*)", text("changelog.md"), re.M)[1] == glmmvb.__version__


@pytest.mark.parametrize("module", [datasets, inspect.getmodule(BayesAdaptiveLassoGLMM)])
def test_docstring_examples(module):
    outcome = doctest.testmod(module)
    assert outcome.attempted and not outcome.failed


@pytest.mark.slow
def test_six_cities_example(capsys):
    runpy.run_path(str(ROOT / "examples" / "six_cities.py"))
    assert "0 of 2" in capsys.readouterr().out


def test_skin_cancer_example(public_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["skin_cancer.py", str(public_path("skin_cancer.csv"))])
    runpy.run_path(str(ROOT / "examples" / "skin_cancer.py"))
    assert "4 of 6" in capsys.readouterr().out


def test_bladder_cancer_example(public_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["", str(public_path("structures/bladder.csv"))])
    scope = runpy.run_path(str(ROOT / "examples" / "bladder_cancer.py"))
    printed = " ".join(capsys.readouterr().out.split())
    assert scope["results"].selected == ["thiotepa", "number"]
    assert "0.54 0.19 0.08 0.27 1.08" in printed and "0.58 0.38 thiotepa 0.72 0.54" in printed
