import os
from pathlib import Path

# Test processes run side by side, and plots need no screen.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

from glmmvb import datasets

ROOT = Path(__file__).resolve().parents[1]
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def public_path():
    """Return the path of a public table, which cannot be distributed with the package."""
    folders = ROOT / "tests" / "reference" / "data", ROOT.parent / "shared" / "data"
    folder = Path(os.environ.get("GLMMVB_DATA") or next(filter(Path.exists, folders), folders[0]))

    def path(name):
        if not (folder / name).exists():
            stop = pytest.fail if os.environ.get("GLMMVB_REQUIRE_DATA") else pytest.skip
            stop(f"{name} is absent: run Rscript tests/reference/get_data.R")
        return folder / name

    return path


@pytest.fixture(scope="session")
def public_table(public_path):
    return lambda name, **settings: pd.read_csv(public_path(name), **settings)


@pytest.fixture(scope="session")
def skin(public_table):
    return public_table("skin_cancer.csv")


@pytest.fixture
def frame():
    """Counts with effects of x1, x2 and the factor f, but not of x3."""
    data = datasets.simulate([0.0, 0.0, 0.0], n_groups=40, group_size=6, seed=1)
    rng = np.random.default_rng(2)
    data["f"] = rng.choice(["a", "b", "c"], len(data))
    eta = 0.6 * data.x1 - 0.5 * data.x2 + data.f.map({"a": 0, "b": 1, "c": 0.3}).astype(float)
    data["y"] = rng.poisson(np.exp(eta + rng.normal(0, 0.6, 40)[data.group]))
    return data


@pytest.fixture
def new_groups_at_zero(monkeypatch):
    """Give a new group the effect 0 and a z interval, as in the predictions that are stored."""
    name = "glmmvb._postfit.prediction.new_groups.population_nodes"
    monkeypatch.setattr(name, lambda estimates, variance: [(0.0, 1.0)])
    name = "glmmvb._postfit.prediction.predictor.Predictor.new_group_df"
    monkeypatch.setattr(name, lambda predictor, levels: None)
