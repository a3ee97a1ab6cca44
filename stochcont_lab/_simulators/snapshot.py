"""Small pictures of microstates, as data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

# Every point keeps its snapshot, so these bound the size of a result.
IMAGE_SIDE = 128
PROFILE_LENGTH = 512
MOST_NAMES = 20


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A picture of the microscopic state. Give whichever parts make sense; large ones are thinned.

    Attributes
    ----------
    image
        A field of shape ``(rows, columns)``.
    profile
        A curve over space, drawn over the image if there is one.
    fitted
        A second curve, as long as ``profile``.
    values
        One number for each replica, drawn as a histogram if there is nothing else.
    label
        What is shown.
    names
        A name for each entry of ``profile``, at most 20. It is then drawn as a list of counts. With an ``image`` and
        no profile, they name the kinds of site that its values 0, 1, ... stand for, and each kind gets a colour.
    """

    image: NDArray[Any] | None = None
    profile: NDArray[Any] | None = None
    fitted: NDArray[Any] | None = None
    values: NDArray[Any] | None = None
    label: str = ""
    names: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name in ("image", "profile", "fitted", "values"):
            if (part := getattr(self, name)) is not None:
                ndim, most = (2, IMAGE_SIDE) if name == "image" else (1, PROFILE_LENGTH)
                object.__setattr__(self, name, _thinned(name, part, ndim, most))
        object.__setattr__(self, "names", tuple(map(str, self.names)))
        named = len(self.profile) if self.profile is not None else 0 if self.image is None else len(self.names)
        if self.names and not len(self.names) == named <= MOST_NAMES:
            raise ValueError(f"a snapshot's names must be as many as the entries of its profile, up to {MOST_NAMES}")


def _thinned(name: str, part: ArrayLike, ndim: int, most: int) -> NDArray[np.float32]:
    array = np.asarray(part)
    if array.ndim != ndim or not array.size:
        raise ValueError(f"a snapshot's {name} must be a {ndim}-dimensional array, not of shape {array.shape}")
    thin = array[tuple(slice(None, None, -(-n // most)) for n in array.shape)].astype(np.float32)
    thin.flags.writeable = False
    return thin


def default_snapshot(state: Any, x: NDArray[np.float64]) -> Snapshot:
    """Draw a state as an image or a profile if it is one, and otherwise the spread of the replicas."""
    components = x[0].size
    if isinstance(state, np.ndarray) and state.dtype.kind in "biuf" and state.size > max(components, 7):
        field = np.squeeze(state)
        if field.ndim == 1:
            return Snapshot(profile=field, label="one replica")
        while field.ndim > 2:
            field = field.take(0, axis=int(np.argmin(field.shape)))
        return Snapshot(image=field, label="one replica")
    return Snapshot(values=x.reshape(len(x), -1)[:, 0], label="the replicas")
