"""Bring a record of an earlier format up to the next.

Format 1 held results alone. The later ones add:

2. the other kinds of object, and the parameters of families;
3. the posterior of several factors as a `Root`;
4. the evidence, degrees of freedom, group means, and the options that go with them;
5. the checksum, and what a formula needs to read new rows safely;
6. candidate slopes, and the average over models;
7. ordinal levels, precision weights and relatedness;
8. the table's columns that a formula transforms, for marginal means and effects;
9. the false discovery rate, p-values, chosen clusters, a user's subclasses, the counts of
   parameters that updaters declare, the covariance of debiased estimates, the diagnostics, serial
   correlations, smooths, the fields of a response, the baseline hazard, and our own records of
   transforms, to which `Recipe` converts the earlier ones;
10. the debiased table of a default fit, its credible sets, the numbers of clusters, the likelihood
    beside REML's, Kenward and Roger's errors, the population of groups, the ranges of smooths, a
    Cox model's average row, the unit of survival times, how a series counts its steps, and the
    gaps of candidates.
"""

from collections.abc import Callable
from typing import Any

from scipy import sparse

from .tags import maker_of

Record = tuple[str, dict[str, Any]]


def _from_format_1(tag: str, fields: dict[str, Any]) -> Record:
    if tag == "effects":
        kept = {name: fields[name] for name in fields.keys() - {"_local", "_checked"}}
        return tag, kept | {"integral": None, "grid": None}
    added = {"dispersion": {"parameters": None}, "uncertainty": {"family": None}}
    return tag, fields | added.get(tag, {})


def _from_format_2(tag: str, fields: dict[str, Any]) -> Record:
    if tag != "uncertainty" or fields["posterior"] is None:
        return tag, fields
    *parts, dense = fields["posterior"]
    thin = sparse.csr_array(tuple(parts), (len(dense), len(dense)))
    return tag, fields | {"posterior": maker_of("root")(thin, dense)}


def _from_format_3(tag: str, fields: dict[str, Any]) -> Record:
    added: dict[str, dict[str, Any]] = {
        "debias": {"_shows_df": False},
        "estimates": {"evidence": None},
        "options": {"robust": False, "reml": False, "cov_type": "model", "mundlak": False},
        "uncertainty": {"df": None, "slopes": None},
    }
    return tag, fields | added.get(tag, {})


def _from_format_4(tag: str, fields: dict[str, Any]) -> Record:
    added: dict[str, dict[str, Any]] = {"coding": {"widths": ()}, "recipe": {"only_for": None}}
    return tag, fields | added.get(tag, {})


def _from_format_5(tag: str, fields: dict[str, Any]) -> Record:
    added: dict[str, dict[str, Any]] = {
        "design": {"slopes": ()},
        "estimates": {"slopes": None},
        "labels": {"slopes": ()},
    }
    return tag, fields | added.get(tag, {})


def _from_format_6(tag: str, fields: dict[str, Any]) -> Record:
    added: dict[str, dict[str, Any]] = {
        "design": {"var_weights": None},
        "estimates": {"diagonals": ()},
        "grouping": {"relatedness": None},
        "labels": {"categories": None},
        "levels": {"without_rows": 0},
    }
    return tag, fields | added.get(tag, {})


def _from_format_7(tag: str, fields: dict[str, Any]) -> Record:
    return tag, fields | {"kept": None} if tag == "formula reader" else fields


def _from_format_8(tag: str, fields: dict[str, Any]) -> Record:
    if tag == "estimates":
        fields = fields | {"notes": tuple(maker_of("note")(*note) for note in fields["notes"])}
    if tag == "uncertainty":
        fields = {"cov_gradient" if key == "slopes" else key: v for key, v in fields.items()}
    added: dict[str, dict[str, Any]] = {
        "design": {"clusters": (), "series": None, "fields": {}},
        "dispersion": {"n_params": None},
        "estimates": {"restricted": (), "serial": None, "edf": None, "baseline": None},
        "formula reader": {"clock": None},
        "labels": {"left_out": (), "fields": {}, "strata": None, "counts": {}},
        "new rows": {"fields": {}, "times": None, "borrowed": None},
        "options": {"fdr": None, "cluster": ()},
        "precision": {"n_params": None, "serial": ()},
        "term": {"curves": (), "line": None},
    }
    return tag, fields | added.get(tag, {})


def _from_format_9(tag: str, fields: dict[str, Any]) -> Record:
    if tag == "clock":  # whole days were read by the wall clock
        return tag, fields | {"by_wall_clock": fields["origin"] % 1 == fields["step"] % 1 == 0}
    added: dict[str, dict[str, Any]] = {
        "estimates": {"population": None, "ml_llf": None, "center": None},
        "coding": {"level_ranges": ()},
        "design": {"gaps": {}},
        "labels": {"unit": ""},
        "levels": {"removed": 0},
        "serial design": {"slack": 0.0},
        "options": {"debiased": None},
        "uncertainty": {"clusters": (), "unadjusted": None},
    }
    return tag, fields | added.get(tag, {})


# _MIGRATIONS[v] turns a record of format v into one of format v + 1.
MIGRATIONS: dict[int, Callable[[str, dict[str, Any]], Record]] = {
    1: _from_format_1,
    2: _from_format_2,
    3: _from_format_3,
    4: _from_format_4,
    5: _from_format_5,
    6: _from_format_6,
    7: _from_format_7,
    8: _from_format_8,
    9: _from_format_9,
}
