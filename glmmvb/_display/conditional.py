"""How a figure says that it takes the selected terms as given."""

import pandas as pd

LABEL = "conditional on the selection"
NOTE = (
    f"These figures are {LABEL}: they take the kept terms as given, so their intervals are too "
    "narrow and their p-values too small."
)


def labelled(frame: pd.DataFrame, after_selection: bool) -> pd.DataFrame:
    """Put the label where pandas prints it: in the corner of the table."""
    return frame.rename_axis(columns=LABEL) if after_selection else frame
