"""Runs a long series through x[k+1] = A x[k] + B u[k], y[k] = C x[k] + D u[k] without a loop over k.

The series is cut into spans, which go through side by side as matrix products. Each span's starting state
follows from the one before by the same kind of recursion, and that is solved by repeated halving.
"""

from typing import NamedTuple

import numpy as np

from clockchoir.model import Array

# Longer spans cost more in their own products, and shorter ones more in chaining.
_SPAN = 8
# Powers of a stable matrix decay into denormal numbers, on which processors are very slow.
_NEGLIGIBLE = 1e-100


class System(NamedTuple):
    a: Array
    b: Array
    c: Array
    d: Array


def _flushed(matrix: Array) -> Array:
    return np.where(np.abs(matrix) < _NEGLIGIBLE, 0.0, matrix)


class LinearFilter:
    """Starts from a zero state, and carries its state from one call to the next."""

    def __init__(self, system: System) -> None:
        self._system = a, b, c, d = system
        self._state: Array = np.zeros(len(a))
        seen, reached = [c], [b]
        for _ in range(_SPAN - 1):
            seen.append(_flushed(seen[-1] @ a))
            reached.append(_flushed(a @ reached[-1]))
        impulse = [d, *(c @ matrix for matrix in reached)]
        through = np.zeros((b.shape[1], _SPAN, len(c), _SPAN))
        for earlier in range(_SPAN):
            for later in range(earlier, _SPAN):
                through[:, earlier, :, later] = impulse[later - earlier].T
        # All three act on rows, in which the steps of one input or output lie together.
        self._input_to_output = through.reshape(b.shape[1] * _SPAN, len(c) * _SPAN)
        self._input_to_state = np.array(reached[::-1]).transpose(2, 0, 1).reshape(b.shape[1] * _SPAN, len(a))
        self._state_to_output = np.array(seen).transpose(2, 1, 0).reshape(len(a), len(c) * _SPAN)
        self._jumps = [_flushed(np.linalg.matrix_power(a, _SPAN).T)]

    def run(self, inputs: Array) -> Array:
        """A row per input and a column per step; the outputs likewise."""
        a, b, c, d = self._system
        spans, whole = inputs.shape[1] // _SPAN, inputs.shape[1] // _SPAN * _SPAN
        outputs = np.empty((len(c), inputs.shape[1]))
        if spans:
            cut = inputs[:, :whole].reshape(len(inputs), spans, _SPAN)
            rows = cut.transpose(1, 0, 2).reshape(spans, len(inputs) * _SPAN)
            states = np.empty((spans + 1, len(a)))
            states[0] = self._state
            np.matmul(rows, self._input_to_state, out=states[1:])
            self._chain(states, 0)
            results = rows @ self._input_to_output
            results += states[:-1] @ self._state_to_output
            pieces = results.reshape(spans, len(c), _SPAN).transpose(1, 0, 2)
            outputs[:, :whole].reshape(pieces.shape)[...] = pieces
            self._state = states[-1]
        for step in range(whole, inputs.shape[1]):
            outputs[:, step] = c @ self._state + d @ inputs[:, step]
            self._state = a @ self._state + b @ inputs[:, step]
        return outputs

    def _chain(self, states: Array, level: int) -> None:
        """Each row holds what its own span adds; afterwards it also holds what all before it left."""
        if len(states) < 2:
            return
        if level == len(self._jumps):
            self._jumps.append(_flushed(self._jumps[-1] @ self._jumps[-1]))
        odd, even = states[1::2], states[2::2]
        odd += states[:-1:2] @ self._jumps[level]
        self._chain(odd, level + 1)
        even += odd[: len(even)] @ self._jumps[level]
