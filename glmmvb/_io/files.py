"""Write results to a file, and read them back."""

import copy
import os
import pickle
import secrets
import shutil
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, TypeVar, cast

from .subclasses import Copying

_Results = TypeVar("_Results", bound="Saving")


class Saving(Copying, ABC):
    """The files of results that can do without their training rows."""

    @abstractmethod
    def remove_data(self) -> None:
        """Forget the training rows."""

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save the results. If that fails, a file that exists is left whole.

        Parameters
        ----------
        fname : str, path or binary file
        remove_data : bool, default False
            Leave the training rows out of the file. These results keep theirs.
        """
        saved = copy.copy(self)
        if remove_data:
            saved.remove_data()
        _write(fname, pickle.dumps(saved, protocol=4))

    @classmethod
    def load(cls: type[_Results], fname: Any) -> _Results:
        """Load saved results. The file is a pickle, which can run code: it must be trusted.

        Parameters
        ----------
        fname : str, path or binary file

        Returns
        -------
        BayesAdaptiveLassoGLMMResults, or the AverageResults if those were saved.
        """
        content = fname.read() if hasattr(fname, "read") else Path(fname).read_bytes()
        try:
            loaded = pickle.loads(content)
        except Exception as error:  # damaged bytes can raise nearly anything
            if type(error) is ValueError and " saved " in str(error):
                raise
            raise ValueError(f"{fname} is damaged, or holds no saved results: {error}") from error
        if not isinstance(loaded, Saving):
            raise ValueError(
                f"{fname} holds a {type(loaded).__name__}, not glmmvb results, or is damaged."
            )
        return cast(_Results, loaded)


def _write(target: Any, data: bytes) -> None:
    """Write to a path or an open file; a file that exists is replaced only by a whole one."""
    if hasattr(target, "write"):
        target.write(data)
        return
    if Path(target).exists() and not Path(target).is_file():  # a pipe or a device
        Path(target).write_bytes(data)
        return
    path = Path(target).resolve()
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        with open(draft, "xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
