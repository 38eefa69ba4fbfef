"""Reading the files that studies come in."""
