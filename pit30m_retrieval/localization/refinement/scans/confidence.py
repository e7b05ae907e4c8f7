"""How far to trust a fit."""

import numpy as np

_CHANCE_FIT, _FULL_FIT = 0.35, 0.9
_CHANCE_LEAD = 0.5  # over the root of the evidence
_EVEN_LEAD = 0.1  # gives a confidence of one half
_POOR_FITS = (0.175, 0.525)
_FAR_OFFSETS = (0.35, 0.7)  # the scans share so little that one like building would do


def confidence(fit: float, runner_up_fit: float, evidence: float, offset_reaches: float) -> float:
    """From 0 to 1, by the lead over the next best pose. `evidence` counts the columns compared.

    A lead counts for more where little is left to explain. In a corridor, or at a twin of the
    place, there is none however good the fit; off the map, all fits are about equally poor.
    """
    lead = fit - runner_up_fit - _CHANCE_LEAD / np.sqrt(max(evidence, 1.0))
    odds = (max(lead, 0.0) / (1.4 - runner_up_fit) / _EVEN_LEAD) ** 3
    fitting = np.interp(fit, _POOR_FITS, (0, 1))
    return float(odds / (1 + odds) * fitting * np.interp(offset_reaches, _FAR_OFFSETS, (1, 0)))


def support(fit: float) -> float:
    """A fit on a scale from 0 to 1 that leaves out what any two streets have in common."""
    return float(np.clip((fit - _CHANCE_FIT) / (_FULL_FIT - _CHANCE_FIT), 0.1, 1) ** 2)
