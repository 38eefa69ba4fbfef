"""What every kind of model shares: its description free of rows, and how rows are bound to it."""
