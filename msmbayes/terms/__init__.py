"""From keys and formulas to design matrices, parameters and grids."""
