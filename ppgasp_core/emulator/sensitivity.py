"""Maps of Sobol indices, and their variance-weighted means."""

import numpy as np
import xarray as xr

from ..analysis.sensitivity import VarianceForms, overall
from ..analysis.settings import SensitivitySettings
from ..gp.prediction.model import Model
from ..results.analyses import SensitivitySummary
from ..store.layout import STORES
from .tiles.totals import Totals
from .tiles.workplace import Fitted, Layout, Tile, Workplace


def apportion(place: Workplace, fitted: Fitted, settings: SensitivitySettings, seed: int) -> SensitivitySummary:
    box = fitted.box
    small = xr.Dataset(coords={"input": np.array(box.names, dtype=object)})
    place.prepare(Layout("sensitivity", dict.fromkeys(STORES["sensitivity"], place.result_type), small))
    forms = place.pool.broadcast(VarianceForms.estimate, fitted.model, box, settings.samples, seed)
    totals = place.over_tiles("apportioning variance", sensitivity_tile, fitted.model, forms)
    indices = overall(totals.sums["variances"], box)
    first, total = zip(*((entry.first_order, entry.total) for entry in indices.values()), strict=True)
    place.add(xr.Dataset({"overall_first_order": ("input", list(first)), "overall_total": ("input", list(total))}))
    return SensitivitySummary(transform=fitted.summary.transform, inputs=indices)


def sensitivity_tile(tile: Tile, model: Model, forms: VarianceForms) -> Totals:
    maps, sums = forms.of(tile.cells(model), tile.areas)
    for name, values in maps.items():
        tile.write(name, values)
    return Totals({"variances": sums})
