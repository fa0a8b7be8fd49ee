"""The runs to start from."""

import numpy as np
import pandas as pd

from ..analysis.box import Box, maximin_hypercube, sobol_points
from ..analysis.settings import DesignSettings
from ..errors import InputError
from ..gp.settings import InputSettings
from ..runs.design import inputs_frame


def design_table(inputs: dict[str, InputSettings], settings: DesignSettings, seed: int, id_column: str) -> pd.DataFrame:
    if not inputs:
        raise InputError(
            "inputs: a design needs the inputs and their ranges. List them as name = { low = …, high = … }."
        )
    box, runs = Box.of(inputs), settings.runs or 20 * len(inputs)
    unit = (
        sobol_points(runs, len(inputs), [seed, 12])
        if settings.method == "sobol"
        else maximin_hypercube(runs, box.wraps, seed)
    )
    table = inputs_frame(inputs, box.scaled(unit))
    table.insert(0, id_column, np.arange(runs))
    return table
