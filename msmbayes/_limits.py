"""The sizes past which a call is refused. docs/limits.md lists them."""

#: Pieces of a grid, or steps with a matrix of their own: in one interval, and in all the data.
MAX_INTERVAL_PIECES = 100_000
MAX_PIECES = 500_000_000
#: Steps of an ordinal model in one interval.
MAX_STEPS = 1_000_000_000
#: Steps that a prediction takes one by one.
MAX_PREDICTION_STEPS = 1_000_000
#: Moves of one simulated subject.
MAX_MOVES = 20_000
