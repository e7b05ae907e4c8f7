"""A second try for a tilted scan, whose candidates may all be wrong, as encoders take z for up."""

from collections.abc import Callable

import numpy as np

from pit30m_retrieval.localization.estimates import Estimates
from pit30m_retrieval.localization.refinement.refiner import Reading, Refiner
from pit30m_retrieval.localization.refinement.scans.levelling import stood_upright

# From a row of the queries and its levelled points to one row of estimates with hypotheses.
Retrieve = Callable[[int, np.ndarray], Estimates | None]


def retry_upright(
    estimates: Estimates,
    read: Callable[[int], Reading | None],
    retrieve: Retrieve,
    refiner: Refiner,
) -> None:
    """Search again with each rejected scan levelled, and keep the surer answer, in place.

    The first search stays as it is, for a map may itself have been recorded with a tilted sensor.
    """
    rejected = np.flatnonzero(~estimates.accepted & (estimates.candidates[:, 0] >= 0))
    for row in rejected.tolist():
        reading = read(row)
        levelled = stood_upright(reading.values) if reading else None
        found = None if levelled is None else retrieve(row, levelled)
        if reading and found is not None and len(found.hypotheses[0]):
            found.adopt(0, refiner.refine(reading, found.hypotheses[0]))
            if found.confidence[0] > estimates.confidence[row]:
                estimates.put([row], found)
