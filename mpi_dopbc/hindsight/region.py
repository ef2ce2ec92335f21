"""An action set as the constraints that a solver takes, in coordinates without units."""

from __future__ import annotations

import numpy as np
import scipy.sparse

from mpi_dopbc.arrays import Floats, ranges
from mpi_dopbc.problems.sets import Ball, Product, Simplex


class Region:
    """x = centre + widths z, with z within bounds, `sums` z = 0 and |z[ball]| <= 1/2."""

    def __init__(self, space: Product) -> None:
        self._centre, self.widths = space.centre, space.upper - space.lower
        units = np.where(self.widths > 0, self.widths, 1.0)
        self.lower = (space.lower - space.centre) / units
        self.upper = self.lower + np.where(self.widths > 0, 1.0, 0.0)
        starts, sizes = space.offsets[:-1], np.diff(space.offsets)
        balls, simplices = (
            np.array([isinstance(piece, kind) for piece in space.pieces])
            for kind in (Ball, Simplex)
        )
        self.balls = [slice(a, a + n) for a, n in zip(starts[balls], sizes[balls], strict=True)]
        columns = ranges(starts[simplices], sizes[simplices])
        self.upper[columns] += 1  # implied by the sums, and solvers dislike redundant active bounds
        self.sums = scipy.sparse.csr_array(
            (np.ones(len(columns)), columns, np.r_[0, np.cumsum(sizes[simplices])]),
            shape=(np.count_nonzero(simplices), space.size),
        )

    def point(self, z: Floats) -> Floats:
        return self._centre + self.widths * z
