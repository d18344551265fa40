"""Print each dependency that setup.cfg gives a lower limit, pinned to that limit."""

import configparser
import re
from pathlib import Path

settings = configparser.ConfigParser()
settings.read(Path(__file__).parents[1] / "setup.cfg")
needed = settings["options"]["install_requires"] + settings["options.extras_require"]["test"]
print(*sorted({f"{name}=={low}" for name, low in re.findall(r"([\w-]+)>=([\d.]+)", needed)}))
