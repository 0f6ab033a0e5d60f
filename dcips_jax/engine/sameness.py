"""Whether code here is the code that ran elsewhere, or earlier: by digests where they can tell, else by results."""

import enum
import functools
from pathlib import Path

import numpy as np

from dcips_jax.backend.identity import Digests, checksum
from dcips_jax.engine.devices import Sums

# Another processor or JAX version rounds float32 differently, and can so turn a rare draw.
_RELATIVE_TOLERANCE = 1e-3
_SHARE_OF_LARGEST = 1e-5


class Sameness(enum.Enum):
    SAME = enum.auto()
    CHANGED = enum.auto()
    UNKNOWN = enum.auto()


@functools.cache
def source_checksum() -> str:
    """Of this package's source, since two builds can share a version number."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"), key=Path.as_posix)
    return checksum("".join(path.read_text(encoding="utf-8") for path in sources).encode())[:12]


def compare_digests(theirs: Digests, ours: Digests, same_setup: bool) -> Sameness:
    """Digests also follow JAX, the device and this package, so they prove a change only within one setup."""
    if same_setup and changed_names(theirs, ours):
        return Sameness.CHANGED
    if theirs == ours and None not in ours.values():
        return Sameness.SAME
    return Sameness.UNKNOWN


def changed_names(theirs: Digests, ours: Digests) -> list[str]:
    """The code that has a digest on both sides, and not the same one."""
    known = [name for name in ours if ours[name] and theirs.get(name)]
    return [name for name in known if ours[name] != theirs[name]]


def sums_agree(expected: Sums, found: Sums) -> bool:
    """Whether two sums over the same repetitions differ by rounding alone. Counts can jump, so they are left out."""
    for name, values in expected.items():
        if values.dtype.kind != "f":
            continue
        largest = np.abs(values).max(where=np.isfinite(values), initial=0)
        if not np.allclose(found[name], values, _RELATIVE_TOLERANCE, _SHARE_OF_LARGEST * largest, equal_nan=True):
            return False
    return True
