"""Notes that follow from the terms' tests: aliased terms, misfit, and confounding by groups."""

import numpy as np

from .._design.design import term_names, without_group_means
from .._fit.estimates import Note
from .._fit.evidence_table import term_of_columns
from .._fit.fitting import Fitted
from .._select.rule import TermTests
from .._util import Array, listing
from .misfit import misfit_notes
from .remedies import Remedies
from .within_between import LEVEL_OF_NAMED, LEVEL_OF_OTHERS, differing_factors, within_between_note


def evidence_notes(remedies: Remedies, fitted: Fitted, tests: TermTests) -> list[Note]:
    """Return what the evidence says against the model."""
    state, evidence, options, found = tests.state, tests.evidence, fitted.options, []
    design = remedies.design

    def names(terms: Array) -> list[str]:
        return term_names(term_of_columns(tests), terms, design.names, design.terms)

    if determined := without_group_means(names(np.flatnonzero(evidence.rank == 0))):
        message = (
            f"The terms in the model determine {listing(determined)}, which is set to 0. "
            "Another choice among these terms may fit exactly as well."
        )
        found.append(Note("redundant", message))
    if evidence.scores is None:
        return found
    found += misfit_notes(state, evidence, names, remedies, fitted.tests is not None)
    if not options.mundlak:
        kept = np.flatnonzero(evidence.kept)
        columns = [np.flatnonzero(state.problem.reported == term) for term in kept]
        named = (kept >= len(state.sizes)) & (len(state.sizes) > 0)  # as unpenalized
        levels = np.where(
            named, LEVEL_OF_NAMED / max(named.sum(), 1), LEVEL_OF_OTHERS / max(len(kept), 1)
        )
        differing = differing_factors(design, state, evidence.scores.working, columns, levels)
        for factor, places in differing.items():
            found.append(within_between_note(listing(names(kept[places]), 3), factor, remedies))
    return found
