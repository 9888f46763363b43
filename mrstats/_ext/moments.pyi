from mrstats.common.typing import Array

def cell_moments(
    index: Array,
    n_cells: int,
    stratum: Array,
    start: Array,
    stop: Array,
    weights: Array,
    row_columns: Array,
    cell_columns: Array,
) -> Array: ...
