"""The summary of a fit: its table of coefficients, its facts and its notes."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from .._design.design import part_of
from .._display.summary import KEYS, Summary, cluster_facts, key_of, ratios
from .._display.table import (
    Table,
    degrees,
    facts_table,
    fraction,
    interval_header,
    number,
    p_value,
    table,
)
from .._postfit import wald
from .._postfit.debias.inference import Inference, estimated_of
from .._postfit.fit import Fit
from .._postfit.tables import nearest_first
from .._util import Array, Note, listing, suggest
from ..families._base import is_survival, traits
from ..families._parameter import link_name

# --------------------------------------------------------------------------------------------------
# The table of coefficients, as numbers and as the summary prints it.

_FEW_COLUMNS = 20  # up to which the redundant ones are listed
_SUBSTITUTES = 3  # that are named for one term


def _figures(fit: Fit, inference: Inference | None, alpha: float) -> dict[str, Array]:
    """Return the columns of ``summary_frame``."""
    estimated = estimated_of(fit, inference)
    params = fit.posterior.coefficients
    tests = wald.column_tests(estimated, alpha)
    kept = np.isin(np.arange(len(params)), fit.estimates.support)
    figures = {"coef": np.where(kept, np.nan, 0.0)}
    figures["coef"][estimated.support] = estimated.values[estimated.support]
    figures |= {name: tests[name] for name in ("std_err", "z", "pvalue", "ci_lower", "ci_upper")}
    figures |= {"shrinkage": fit.posterior.shrinkage.mean, "selected": kept}
    if estimated.use_t:
        figures["df"] = tests["df"]
    if "fmi" in tests:
        figures["fmi"] = tests["fmi"]
    if inference is not None and inference.columns is not None:
        figures |= {"shrunk": params, "clustered": kept.copy()}
        figures["clustered"][kept] = inference.columns["clustered"]
    return figures


def summary_frame(
    fit: Fit, inference: Inference | None, alpha: float, exponentiate: bool
) -> pd.DataFrame:
    """Return the table of coefficients."""
    frame = pd.DataFrame(_figures(fit, inference, alpha), fit.labels.columns, copy=True)
    return ratios(frame, fit.options.family) if exponentiate else frame


def coefficient_tables(
    fit: Fit, inference: Inference | None, alpha: float, names: dict[str, str], show_all: bool
) -> Iterator[Table]:
    """Yield a table for each predictor, and a Cox model's hazard ratios.

    The columns of a curve have no meaning by themselves, and are left out.
    """
    figures = _figures(fit, inference, alpha)
    labels = fit.labels
    family = fit.options.family
    shown = figures["selected"].copy()
    if show_all or len(shown) <= _FEW_COLUMNS:
        shown[fit.estimates.redundant] = True
    shown[[j for term in labels.terms if term.curves for j in term.columns]] = False
    was_selected = np.zeros(len(shown), dtype=bool)
    if inference is not None and inference.event is not None:
        was_selected[inference.event.support] = inference.event.term >= 0

    def name_of(j: int) -> str:
        return names.get(labels.columns[j], labels.columns[j])

    def cells(j: int) -> dict[str, str]:
        row = {name: values[j] for name, values in figures.items()}
        return {"": name_of(j)} | _cells(row, was_selected[j], alpha)

    captions = [f"{p.name.capitalize()} part: {link_name(family, p.name)}" for p in labels.parts]
    parts = part_of(labels.parts, np.arange(len(shown)))
    header = ["", *_cells(dict.fromkeys(figures, 0.0), False, alpha)]
    for place, caption in enumerate(["Fixed effects", *captions]):
        rows = [list(cells(j).values()) for j in np.flatnonzero(shown & (parts == place)).tolist()]
        yield table(caption, header, rows)

    if traits(family).baseline and len(kept := np.flatnonzero(shown & figures["selected"])):
        with np.errstate(over="ignore"):
            ratio = np.exp([figures[name] for name in ("coef", "ci_lower", "ci_upper")])
        rows = [[name_of(j), *map(number, ratio[:, j])] for j in kept.tolist()]
        header = ["", "Hazard ratio", *interval_header(alpha)]
        yield table("Hazard ratios, within groups", header, rows)


def _cells(row: dict[str, float], was_selected: bool, alpha: float) -> dict[str, str]:
    """Return a row's cells by their headings."""
    lower, upper = interval_header(alpha)
    cells = {"Coef.": number(row["coef"]), "Std.Err.": number(row["std_err"])}
    if not row["selected"]:
        cells = {"Coef.": "0", "Std.Err.": "redundant"}
    if "shrunk" in row:
        # The p-value of a selected term does not follow from its t, which is therefore left out.
        key = key_of(bool(row["clustered"]), row["std_err"])
        cells["Key"] = f"{key}+S" if key and was_selected else key
        if "df" in row:
            cells["df"] = degrees(row["df"])
        cells["P"] = p_value(row["pvalue"])
    elif "df" in row:
        cells |= {"df": degrees(row["df"], np.inf), "t": number(row["z"], 2)}
        cells["P>|t|"] = p_value(row["pvalue"])
    else:
        cells |= {"z": number(row["z"], 2), "P>|z|": p_value(row["pvalue"])}
    cells |= {lower: number(row["ci_lower"]), upper: number(row["ci_upper"])}
    if "shrunk" in row:
        cells["Shrunk"] = number(row["shrunk"]) if row["selected"] else ""
    if "fmi" in row:
        cells["FMI"] = fraction(row["fmi"])
    return cells


def substitutes(inference: Inference | None, names: dict[str, str]) -> Iterator[Table]:
    """Yield a table if other terms could take the place of a kept one."""
    sets = {} if inference is None else inference.credible_sets or {}
    rows = [
        [names.get(kept, kept), listing((names.get(n, n) for n in others), _SUBSTITUTES)]
        for kept, *others in sets.values()
        if others
    ]
    if rows:
        caption = "Dropped terms that could take a kept term's place (95% credible sets)"
        yield table(caption, ["Kept", "Could be replaced by"], rows, labels=2)


def legend(fit: Fit, inference: Inference | None) -> Iterator[str]:
    """Yield what the estimates and their errors are."""
    cov_type = fit.options.debiased
    if inference is not None and cov_type is not None:
        if inference.columns is None:
            yield from (note.message for note in inference.notes)
            return
        note = f"Coef. is debiased by double selection; predict() uses Shrunk. {KEYS[cov_type]}"
        if inference.event is not None:
            note += " +S, the interval and P allow for the term's own selection."
        yield note
    elif fit.estimates.penalized:
        yield (
            "Coefficients are shrunk, and p-values are conditional on the selection and too "
            "small: use refit() for estimates, debias() for tests."
        )
    elif fit.after_selection:
        yield "P-values are conditional on the selection and too small: use debias()."


# --------------------------------------------------------------------------------------------------
# All that there is to say about a fit, with what matters most first.

# First what makes the estimates wrong, then their errors, and last what only explains.
_ORDER = (
    "convergence", "separation", "updater", "approximation", "misfit", "boundary", "redundant",
    "remark", "detail",
)  # fmt: skip


def ranked_notes(fit: Fit, inference: Inference | None) -> list[Note]:
    """Return the fit's notes, followed by remarks on how to read it."""
    notes = list(fit.estimates.notes)
    if inference is not None and inference.columns is not None:  # or else the legend says why not
        notes += inference.notes
    notes.sort(key=lambda note: _ORDER.index(note.kind))
    return notes + [Note("remark", message) for message in _how_to_read(fit)]


def diagnostics(fit: Fit, inference: Inference | None) -> pd.DataFrame:
    """Return the table of that name."""
    return pd.DataFrame(ranked_notes(fit, inference), columns=Note._fields, dtype=object)


def _how_to_read(fit: Fit) -> Iterator[str]:
    estimates = fit.estimates
    for factor, typical in zip(fit.labels.factors, estimates.diagonals):
        if typical is not None:
            yield (
                f"The variance of {factor!r} multiplies its relatedness, whose diagonal "
                f"averages {typical:.3g}."
            )
    if estimates.slopes is not None and estimates.slopes["selected"].any():
        yield "The fixed term of a kept random slope stays, and is not shrunk."
    if fit.options.reml:
        yield "Compare REML's log-likelihood, AIC and BIC only between fits of the same terms."


# --------------------------------------------------------------------------------------------------
# The summary of a fit.

_SHORT = 10  # dropped terms, up to which all are listed
_NEAREST = 5  # of more, those that are
_SAID = 2  # notes; a reader skips a longer list
_NOTABLE = 1.1  # a design effect that is worth a column


def _dropped_table(dropped: pd.DataFrame, count: int, names: dict[str, str]) -> Iterator[Table]:
    """Yield these of the `count` dropped terms, with those of their figures that are known."""
    if not len(dropped):
        return
    header = {"df": "df", "statistic": "Chi2", "threshold": "Threshold"}
    if "design_effect" in dropped and dropped["design_effect"].max() > _NOTABLE:
        header["design_effect"] = "Design effect"
    header["fmi"] = "FMI"
    figures = {name: dropped[name].to_numpy() for name in header if name in dropped}
    cells = {
        name: [str(v) if name == "df" else "" if np.isnan(v) else f"{v:.2f}" for v in values]
        for name, values in figures.items()
        if not np.isnan(values).all()
    }
    caption = "Terms that were dropped"
    if "statistic" in cells:
        caption += ", nearest miss first"
    if len(dropped) < count:
        caption += f" ({len(dropped)} of {count:,})"
    rows = [[names.get(term, term), *row] for term, *row in zip(dropped.index, *cells.values())]
    yield table(caption, ["", *(header[name] for name in cells)], rows)


def summary(
    results: LikelihoodModelResults,
    fit: Fit,
    inference: Inference | None,
    alpha: float,
    show_dropped: bool | None,
    xname: Sequence[str] | Mapping[str, str] | None,
    yname: str | None,
    title: str | None,
) -> Summary:
    """Return the summary, whose options are those of the method."""
    names = _renaming(fit, xname)
    dropped = _dropped_terms(results, fit)
    count = len(dropped)
    if show_dropped is None:
        dropped = dropped if count <= _SHORT else dropped.head(_NEAREST)
    elif not show_dropped:
        dropped = dropped.head(0)
    facts = _facts(results, fit, inference)
    tests = _term_tests(fit, inference)
    if yname is not None:
        facts["Dep. variable"] = str(yname)
    parts = [
        facts_table(facts),
        *coefficient_tables(fit, inference, alpha, names, bool(show_dropped)),
        *_smooths(results, fit, tests, names),
        *_random_effects(fit, names),
        *_serial_correlation(fit),
        *_family_parameters(fit),
        *_joint_tests(results, fit, tests, names),
        *substitutes(inference, names),
        *_dropped_table(dropped, count, names),
    ]
    if title is None:
        penalized = fit.estimates.penalized
        title = "Bayesian Adaptive Lasso GLMM" if penalized else "GLMM, Unpenalized Fit"
    return Summary(str(title), parts, list(_notes(fit, inference, count - len(dropped))))


def _facts(
    results: LikelihoodModelResults, fit: Fit, inference: Inference | None
) -> dict[str, str]:
    estimates = fit.estimates
    labels = fit.labels
    family = results.model.family
    facts = {"Dep. variable": labels.response, "Family": f"{family.name} ({family.link})"}
    if labels.success is not None:
        facts["Event value" if is_survival(family) else "Success"] = labels.success
    if labels.unit:
        facts["Unit of time"] = labels.unit
    facts["No. observations"] = f"{results.nobs:.10g}"
    facts |= {name: f"{count:.10g}" for name, count in labels.counts.items()}
    if labels.strata is not None:
        facts["No. strata"] = str(len(labels.strata.codes))
    if labels.n_missing:
        facts["Rows dropped (missing)"] = str(labels.n_missing)
    imputations = fit.candidates.imputations
    if imputations:
        facts |= {"Imputations": str(imputations.number), "Rows imputed": str(imputations.rows)}
    if estimates.penalized:
        candidates = len(labels.columns) - len(labels.intercepts)
        facts["Columns kept"] = f"{len(results.selected)} of {candidates}"
    if estimates.slopes is not None:
        kept = estimates.slopes["selected"]
        facts["Random slopes kept"] = f"{kept.sum()} of {len(kept)}"
    if estimates.threshold is not None:
        facts["Threshold on |z|"] = f"{estimates.threshold:.2f}"
    if fit.after_selection and fit.options.fdr is not None:
        facts["False discovery rate"] = f"{fit.options.fdr:g}"
    facts |= {"Method": results.method, "Integration": estimates.posterior.effects.label}
    facts["Converged"] = f"{'Yes' if results.converged else 'No'} ({results.n_iter} iterations)"
    if results.cov_type == "cluster":
        facts["Standard errors"] = "cluster-robust (CR2)"
    if estimates.uncertainty.unadjusted is not None:
        facts["Standard errors"] = "Kenward-Roger"
    clusters = estimates.uncertainty.clusters if inference is None else inference.clusters
    facts |= cluster_facts(clusters)
    if fit.options.cluster and not clusters:
        facts["Clusters"] = ", ".join(fit.options.cluster)
    likelihood = "REML log-likelihood" if fit.options.reml else "Log-likelihood"
    if not (traits(family).quasi or imputations):
        llf = number(results.llf, 2) + (" (lower bound)" if not estimates.exact else "")
        facts |= {likelihood: llf, "AIC": number(results.aic, 2)}
        facts["BIC"] = number(results.bic, 2)
    # A family that declares parameters has them all in a table of their own.
    if fit.estimates.uncertainty.family is not None:
        return facts
    if "scale" in fit.density.named():
        facts["Scale"] = number(results.scale)
    if "theta" in fit.density.named():
        facts["Theta"] = number(results.theta)
    return facts


def _renaming(fit: Fit, xname: Sequence[str] | Mapping[str, str] | None) -> dict[str, str]:
    """Return the new name of each column, term or random effect that has one."""
    labels = fit.candidates.labels
    if xname is None:
        return {}
    if isinstance(xname, Mapping):
        known = {*labels.columns, *(term.name for term in labels.terms)}.union(*labels.effects)
        for name in xname.keys() - known:
            raise ValueError(f"xname holds {name!r}, which is no term.{suggest(name, known)}")
        return {old: str(new) for old, new in xname.items()}
    if isinstance(xname, str) or len(xname) != len(labels.columns):
        raise ValueError(
            f"xname must have a name for each of the {len(labels.columns)} columns, the "
            "dropped ones too. To rename only some, pass a dict."
        )
    return dict(zip(labels.columns, map(str, xname)))


def _smooths(
    results: LikelihoodModelResults, fit: Fit, tests: dict[str, list[str]], names: dict[str, str]
) -> Iterator[Table]:
    """Yield the kept curves, each with the test of its term against the line.

    That is among the `tests` of whole terms in a default fit, and else it is that of `evidence`.
    """
    kept = fit.estimates.edf
    if not kept:
        return
    rows = []
    edf = results.edf
    header = _test_header(results.use_t) if fit.options.debiased else ["df", "Chi2", "P"]
    for term in fit.labels.terms:
        for place, name in enumerate(name for name in dict.fromkeys(term.curves) if name in kept):
            cells = [""] * len(header)
            if not place and fit.options.debiased:
                cells = tests.get(term.name, cells)
            elif not place and fit.estimates.evidence is not None:
                df, statistic, pvalue = results.evidence.loc[
                    term.name, ["df", "statistic", "pvalue"]
                ]
                cells = [f"{df:g}", number(statistic, 2), p_value(pvalue)]
            rows.append([names.get(name, name), number(edf[name], 2), *cells])
    yield table("Smooths, with tests against a line", ["", "edf", *header], rows)


def _test_header(use_t: bool, selective: bool = True) -> list[str]:
    """Head a test of several columns. A `selective` p-value is no tail of the plain law."""
    statistic = "F" if use_t else "Chi2"
    return ["df", *["Denom. df"] * use_t, statistic, "P" if selective else f"P>{statistic}"]


def _term_tests(fit: Fit, inference: Inference | None) -> dict[str, list[str]]:
    """Return the cells of the test of each kept term that has several columns."""
    wide = {term.name: term.columns for term in fit.labels.terms if len(term.columns) > 1}
    cells = {}
    for name, test in wald.term_tests(estimated_of(fit, inference), wide).items():
        if not np.isnan(test.statistic):
            denominator = [] if test.df is None else [degrees(test.df, np.inf)]
            figures = number(test.statistic, 2), p_value(test.pvalue)
            cells[name] = [str(test.rank), *denominator, *figures]
    return cells


def _joint_tests(
    results: LikelihoodModelResults, fit: Fit, tests: dict[str, list[str]], names: dict[str, str]
) -> Iterator[Table]:
    """Yield a table if a kept term has several columns, as a factor or a spline does."""
    terms = [term.name for term in fit.labels.terms if term.name in tests and not term.curves]
    if not terms:
        return
    header = ["", *_test_header(results.use_t, fit.options.debiased is not None)]
    rows = [[names.get(name, name), *tests[name]] for name in terms]
    if "fmi" in (fit.estimates.evidence or ()):
        header.append("FMI")
        for cells, share in zip(rows, results.evidence["fmi"].reindex(terms)):
            cells.append(fraction(share))
    yield table("Tests of whole terms", header, rows)


def _dropped_terms(results: LikelihoodModelResults, fit: Fit) -> pd.DataFrame:
    """Return the evidence of the dropped terms, the nearest miss first."""
    estimates = fit.estimates
    if estimates.evidence is not None and not fit.refitted:
        evidence = results.evidence
        return nearest_first(evidence[~evidence["selected"] & (evidence["df"] > 0)])
    # Only the fit that selected has tested them, and an earlier release did not keep that.
    there = {*estimates.support.tolist(), *estimates.redundant.tolist()}
    names: list[str] = []
    for term in fit.labels.terms:
        gone = [results.params.index[j] for j in term.columns if j not in there]
        names += [term.name] if len(gone) == len(term.columns) else gone
    return pd.DataFrame(index=names)


def _random_effects(fit: Fit, names: dict[str, str]) -> Iterator[Table]:
    labels = fit.labels
    rows = []
    width = max(map(len, labels.effects)) - 1
    for f, cov in enumerate(fit.posterior.precision.cov):
        sd = np.sqrt(np.diag(cov))
        with np.errstate(invalid="ignore", divide="ignore"):
            correlation = np.where(cov == 0, np.nan, cov / np.outer(sd, sd))
        for i, name in enumerate(labels.effects[f]):
            group = [labels.factors[f], names.get(name, name), str(labels.levels[f].n_fitted)]
            below = ["" if np.isnan(value) else f"{value:.3f}" for value in correlation[i, :i]]
            rows.append([*group, number(cov[i, i]), number(sd[i]), *below, *[""] * (width - i)])
    header = ["Group", "Effect", "Levels", "Variance", "Std.Dev."]
    header += ["Corr." if width == 1 else f"Corr. {j + 1}" for j in range(width)]
    if rows:
        yield table("Random effects" + ", by REML" * fit.reml, header, rows, labels=2)


def _serial_correlation(fit: Fit) -> Iterator[Table]:
    """Yield the structure of the errors, or the correlation of a latent process."""
    serial = fit.estimates.serial
    if serial is None:
        return
    series = serial.series
    values = serial.values
    caption = f"{'Latent process' if series.latent else 'Residual structure'} {series.name}"
    caption += f", in {fit.labels.levels[series.factor].n_fitted:,} groups"
    caption += ", by REML" * fit.reml
    if series.kind != "us":
        name = "rho" + (f" at a lag of {series.step}" if series.step else "")
        row = [name, number(values["rho"]), number(serial.errors[0])]
        yield table(caption, ["", "Estimate", "Std.Err."], [row])
        return
    rows = []
    for i, visit in enumerate(series.visits):
        variance = values[f"var({visit})"]
        below = [f"{values[f'corr({other}, {visit})']:.3f}" for other in series.visits[:i]]
        below += [""] * (len(series.visits) - 1 - i)
        rows.append([visit, number(variance), number(np.sqrt(variance)), *below])
    header = ["Visit", "Variance", "Std.Dev.", *(f"Corr. {visit}" for visit in series.visits[:-1])]
    yield table(caption, header, rows)


def _family_parameters(fit: Fit) -> Iterator[Table]:
    """Yield a table if the family declares parameters. The errors are by the delta method."""
    root = fit.estimates.uncertainty.family
    if root is not None:
        jacobian = fit.density.gradient(lambda near: np.array(list(near.named().values())))
        errors = np.linalg.norm(jacobian.T @ np.nan_to_num(root), axis=1)
        errors[np.isnan(root).any(axis=1)] = np.nan
        entries = zip(fit.density.named().items(), errors)
        rows = [[name, number(value), number(error)] for (name, value), error in entries]
        yield table("Family parameters", ["", "Estimate", "Std.Err."], rows)


def _notes(fit: Fit, inference: Inference | None, hidden: int) -> Iterator[str]:
    """Yield how to read the tables, and the one or two things that matter most."""
    if fit.estimates.penalized and fit.options.method == "auto" and inference is None:
        yield "An earlier release saved these results, with its errors: fit the model again."
    if hidden:
        terms = f"{hidden:,} dropped terms are" if hidden > 1 else "1 dropped term is"
        yield f"{terms} not shown; summary(show_dropped=True) lists all."
    yield from legend(fit, inference)
    if fit.candidates.imputations:
        yield "Pooled by Rubin's rules. FMI is the fraction of missing information."
    notes = ranked_notes(fit, inference)
    first = [note for note in notes if note.kind != "detail"][:_SAID]
    yield from ("Warning: " * note.is_warning + note.message for note in first)
    rest = [note for note in notes if note not in first]
    if rest:
        warnings = sum(note.is_warning for note in rest)
        among = f", with {warnings} warning{'s' * (warnings > 1)}" if warnings else ""
        yield f"See .diagnostics for {len(rest)} more note{'s' * (len(rest) > 1)}{among}."
