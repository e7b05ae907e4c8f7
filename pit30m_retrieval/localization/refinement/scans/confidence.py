"""How far to trust a fit."""

import numpy as np


def confidence(fit: float, runner_up_fit: float, evidence: float) -> float:
    lead = 1 - runner_up_fit / max(fit, 1e-9)
    return float(np.clip(min(lead / 0.4, fit / 0.8), 0, 1))
