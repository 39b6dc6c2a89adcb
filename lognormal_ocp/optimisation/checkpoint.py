"""The state of the search for a shared control, and the file from which a broken run resumes.

`search.py` explains rounds and replicate optima. Stores of earlier releases have this file too, so
its keys ("rest", "strictness" and "rivals" among them) must not change.
"""

import io
import json
import zipfile
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from lognormal_ocp.errors import warn
from lognormal_ocp.integrand import Array
from lognormal_ocp.io.atomic import write_atomically


@dataclass
class SearchState:
    """All that a search needs to go on from where it stands."""

    z: Array
    """The latest control."""
    anchor: Array
    """The control at which the current round's rule was adapted."""
    round: int = 0
    misfit_std: float = 0.0
    """The standard deviation that sets the smoothing of CVaR, or 0 before it is known."""
    history: list[dict[str, float]] = field(default_factory=list)
    """A row of figures for each iterate so far."""
    tolerance_factor: float = 1.0
    """An adapted rule's tolerance is this times the user's tolerance."""
    replicates: Array = field(default_factory=lambda: np.empty(0))
    """Once `z` is final, a row for each replicate optimum: its objective, then its control."""

    @property
    def is_full_round(self) -> bool:
        """Whether the rule has all its nodes. Rounds 0 and 1 have fewer, and only give a start."""
        return self.round >= 2

    def save(self, path: Path) -> None:
        buffer = io.BytesIO()
        rest = json.dumps([self.round, self.misfit_std, self.history])
        factor, optima = self.tolerance_factor, self.replicates
        np.savez(buffer, z=self.z, anchor=self.anchor, rest=rest, strictness=factor, rivals=optima)
        write_atomically(path, buffer.getvalue())

    @staticmethod
    def load(path: Path) -> "SearchState | None":
        """Returns the state that the file holds, or None if the file is missing or damaged."""
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
                state = SearchState(saved["z"], saved["anchor"], *json.loads(str(saved["rest"])))
                if "rivals" in saved:  # The files of release 1.0 lack these two keys.
                    state.tolerance_factor = float(saved["strictness"])
                    state.replicates = saved["rivals"]
                return state
        except FileNotFoundError:
            pass
        except (ValueError, LookupError, EOFError, OSError, RuntimeError, zipfile.BadZipFile):
            warn(f"{path} is damaged, so the optimisation starts again; the stored nodes are kept")
        return None
