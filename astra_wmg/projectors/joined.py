"""The rays of several scans of one image, as one projector."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.sparse import csr_array

from ..runtime.cache import digest
from ..runtime.vectors import Array
from .base import Projector


class Joined(Projector):
    """Its data are those of the parts, flattened, one after the other."""

    name = "joined"

    def __init__(self, parts: Sequence[Projector]) -> None:
        self._parts, self.dims, self.dtype = parts, parts[0].dims, parts[0].dtype
        self._ends = np.cumsum([math.prod(part.dimsd) for part in parts])
        self.dimsd = (int(self._ends[-1]),)
        keys = [part.key for part in parts]
        self.key = digest(self.name, keys) if all(keys) else None

    @property
    def model(self) -> Projector:
        if all(part.model is part for part in self._parts):
            return self
        return Joined([part.model for part in self._parts])

    def rows(self) -> Iterator[csr_array] | None:
        known = [rows for part in self._parts if (rows := part.rows()) is not None]
        return itertools.chain(*known) if len(known) == len(self._parts) else None

    def forward(self, images: Array) -> Array:
        return np.vstack([p.forward(images).reshape(-1, images.shape[-1]) for p in self._parts])

    def back(self, data: Array) -> Array:
        images = np.zeros((*self.dims, data.shape[-1]), self.dtype)
        for part, own in zip(self._parts, np.split(data, self._ends[:-1]), strict=True):
            images += part.back(own.reshape(*part.dimsd, -1))
        return images
