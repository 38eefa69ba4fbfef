"""The sizes past which a call is refused. docs/limits.md lists them."""

MAX_PARAMETERS = 2_000
#: Frailties, combinations of latent classes, and group effects: in all, and outside the grouping
#: that has the most.
MAX_FRAILTIES, MAX_CLASSES = 4, 12
MAX_GROUP_EFFECTS, MAX_CROSSED_EFFECTS = 100_000, 5_000
#: Clusters, or strata, of a panel in shards.
MAX_SHARDED_CLUSTERS = 1_000_000
#: Characters in a formula, and the terms that it expands to.
MAX_FORMULA_LENGTH = 10_000
MAX_TERMS = 20_000
#: Cells of an imposed grid.
MAX_GRID_CELLS = 1_000_000
#: Numbers in a prediction, its draws included.
MAX_PREDICTION_CELLS = 250_000_000
#: Pieces of a grid, or steps with a matrix of their own: in one interval, and in all the data.
MAX_INTERVAL_PIECES = 100_000
MAX_PIECES = 500_000_000
#: Steps of an ordinal model in one interval.
MAX_STEPS = 1_000_000_000
#: Steps that a prediction takes one by one.
MAX_PREDICTION_STEPS = 1_000_000
#: Moves of one simulated subject.
MAX_MOVES, MAX_SEMI_MARKOV_MOVES = 20_000, 1_000
#: Pairs of a cell of time and an earlier one in which a state was entered: for a subject, and all.
MAX_COHORT_CELLS, MAX_ALL_COHORT_CELLS = 30_000_000, 2_000_000_000
