"""Independent answers: high-precision matrix exponentials and an ODE solver."""

import mpmath
import numpy as np
from scipy.integrate import solve_ivp

DIGITS = 150


def generator(edges, rates, n_states):
    q = np.zeros((n_states, n_states))
    for (source, target), rate in zip(edges, rates, strict=True):
        q[source, target] += rate
        q[source, source] -= rate
    return q


def precise_exponential(edges, rates, length, n_states):
    q = mpmath.zeros(n_states)
    for (source, target), rate in zip(edges, rates, strict=True):
        q[int(source), int(target)] += mpmath.mpf(rate)
        q[int(source), int(source)] -= mpmath.mpf(rate)
    return mpmath.expm(q * mpmath.mpf(length))


def precise_matrix_and_slopes(edges, rates, length, n_states):
    """exp(hQ), and the derivative of the log of each entry by each log rate."""
    with mpmath.workdps(DIGITS):
        matrix = precise_exponential(edges, rates, length, n_states)
        step = mpmath.mpf(10) ** -25
        slopes = np.zeros((n_states, n_states, len(rates)))
        for edge in range(len(rates)):
            moved = [mpmath.mpf(rate) * (1 + step * (i == edge)) for i, rate in enumerate(rates)]
            other = precise_exponential(edges, moved, length, n_states)
            for i, j in np.ndindex(n_states, n_states):
                if matrix[i, j] > 1e-110:
                    slopes[i, j, edge] = (other[i, j] / matrix[i, j] - 1) / step
        return np.array(matrix.tolist(), dtype=float), slopes


def ode_matrix(edges, rates_at, start, end, n_states):
    """Solve Kolmogorov's forward equations."""

    def slope(t, flat):
        return (flat.reshape(n_states, -1) @ generator(edges, rates_at(t), n_states)).ravel()

    solution = solve_ivp(
        slope, (start, end), np.eye(n_states).ravel(), method="DOP853", rtol=1e-10, atol=1e-13
    )
    return solution.y[:, -1].reshape(n_states, n_states)
