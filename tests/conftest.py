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
def reference_data():
    """The folder of real data sets and reference fits, which cannot be distributed."""
    folder = Path(os.environ.get("GLMMVB_DATA", ROOT.parent / "shared" / "data"))
    if not (folder / "reference.json").exists():
        stop = pytest.fail if os.environ.get("GLMMVB_REQUIRE_DATA") else pytest.skip
        stop("the reference data sets are absent; set GLMMVB_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def skin(reference_data):
    return pd.read_csv(reference_data / "skin_cancer.csv")


@pytest.fixture
def frame():
    """Counts with effects of x1, x2 and the factor f, but not of x3."""
    data = datasets.simulate([0.0, 0.0, 0.0], n_groups=40, group_size=6, seed=1)
    rng = np.random.default_rng(2)
    data["f"] = rng.choice(["a", "b", "c"], len(data))
    eta = 0.6 * data.x1 - 0.5 * data.x2 + data.f.map({"a": 0, "b": 1, "c": 0.3}).astype(float)
    data["y"] = rng.poisson(np.exp(eta + rng.normal(0, 0.6, 40)[data.group]))
    return data
