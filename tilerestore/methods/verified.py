"""A fitted restorer with the findings of its fit, held back if its result was implausible."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilerestore.core.planes import Array, Plane
from tilerestore.core.restorer import Wrapper
from tilerestore.core.windows import Window


@dataclass(frozen=True, eq=False)
class Verified(Wrapper):
    share: float
    """Of the inner restorer's change to the input, the part that is made."""
    findings: str
    """Entries for the report, as JSON: the PSF that was used, and the flaws that were found."""

    def restore(self, plane: Plane, window: Window) -> Array:
        if self.share == 1:
            return self.inner.restore(plane, window)
        pixels, valid = plane.read(window)
        result = self.inner.restore(plane, window)
        known = np.isfinite(result) if valid is None else np.isfinite(result) & valid
        change = np.subtract(result, pixels, out=np.zeros_like(result), where=known)
        return np.add(pixels, self.share * change, out=result)

    def describe(self) -> dict[str, Any]:
        return self.inner.describe() | json.loads(self.findings) | {"applied": self.share}
