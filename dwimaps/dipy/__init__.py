"""Every model of dwimaps as a DIPY model, in DIPY's units: mm²/s, seconds and mm.

    fit = dwimaps.dipy.Model(gtab, "zeppelin-stick").fit(data, mask=mask)
    fit.f

`dwimaps.dipy.workflow` holds the DIPY workflow.
"""

from dwimaps.dipy.fit import Fit
from dwimaps.dipy.model import Model

__all__ = ["Fit", "Model"]
