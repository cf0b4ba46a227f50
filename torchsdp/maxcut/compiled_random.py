"""Random numbers inside compiled searches. Each search holds its own state, so threads share nothing."""

import numpy as np

from ..kernels.jit import always_inlined


def new_state(random: np.random.Generator) -> np.ndarray:
    return random.integers(2**63, size=1, dtype=np.uint64)


@always_inlined
def next_uniform(state: np.ndarray) -> float:
    """Strictly between 0 and 1. It is the high bits of a linear congruential generator with Knuth's constants."""
    state[0] = state[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return (np.int64(state[0] >> np.uint64(12)) + 0.5) * 2.0**-52
