"""The ordinal discrete-time Markov model."""
