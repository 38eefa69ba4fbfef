"""The semi-Markov illness–death model."""
