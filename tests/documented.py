"""The families and updaters that the page on extending shows, by running the code on that page."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs" / "extending.md").read_text(encoding="utf8")
INCLUDED = re.findall(r"\{literalinclude\} \.\./(\S+)", PAGE)

# In this module's namespace, so that saved results and other processes find the classes.
for path in INCLUDED:
    exec(compile((ROOT / path).read_text(encoding="utf8"), path, "exec"))
