"""Where the search for a shared control stands: all that is needed to go on after a break."""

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
    z: Array
    anchor: Array
    """The control at which the current round's rule was adapted."""
    round: int = 0
    spread: float = 0.0
    history: list[dict[str, float]] = field(default_factory=list)
    strictness: float = 1.0
    """An adapted rule's tolerance, over the user's."""
    replicates: Array = field(default_factory=lambda: np.empty(0))
    """Once `z` is final, a row for each smaller rule: its objective, and then its control."""

    def save(self, path: Path) -> None:
        buffer, rest = io.BytesIO(), json.dumps([self.round, self.spread, self.history])
        np.savez(
            buffer,
            z=self.z,
            anchor=self.anchor,
            rest=rest,
            strictness=self.strictness,
            rivals=self.replicates,
        )
        write_atomically(path, buffer.getvalue())

    @staticmethod
    def load(path: Path, start: Array) -> "SearchState":
        """That of the file, or else one at the `start`."""
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
                state = SearchState(saved["z"], saved["anchor"], *json.loads(str(saved["rest"])))
                if "rivals" in saved:  # release 1.0 wrote neither
                    state.strictness, state.replicates = float(saved["strictness"]), saved["rivals"]
                return state
        except FileNotFoundError:
            pass
        except (ValueError, LookupError, EOFError, OSError, RuntimeError, zipfile.BadZipFile):
            warn(f"{path} is damaged, so the optimisation starts again; the stored nodes are kept")
        return SearchState(start, start)
