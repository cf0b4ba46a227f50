"""Renews a relaxation's inequalities: idle ones go, and the most violated new ones come."""

import numpy as np

from ..compiled_random import new_state
from .compiled_inequalities import first_equal
from .compiled_separation import violated_longer, violated_triangles
from .dual import Multipliers, Round
from .settings import SETTINGS

Array = np.ndarray


def renewed(last: Round, random: np.random.Generator) -> Multipliers:
    diagonal, inequalities, weights = last.multipliers
    is_kept = (weights > 0) | (last.slacks < 0)
    kept = inequalities[is_kept]
    candidates, scores = _violated(last.correlations, len(diagonal), kept, random)

    firsts = first_equal(np.concatenate([kept, candidates]))[len(kept) :]
    new = np.flatnonzero(firsts == len(kept) + np.arange(len(candidates)))
    wanted = int(SETTINGS.new_per_row * len(diagonal))
    if len(new) > wanted:
        new = new[np.argpartition(-scores[new], wanted)[:wanted]]
    inequalities = np.concatenate([kept, candidates[new]])
    weights = np.concatenate([weights[is_kept], np.zeros(len(new))])

    # With equal lengths side by side, the loops over their entries are predictable.
    order = np.argsort((inequalities[:, 3] >= 0).astype(np.int8) + (inequalities[:, 5] >= 0), kind="stable")
    return Multipliers(diagonal, inequalities[order], weights[order])


def _violated(correlations: Array, size: int, kept: Array, random: np.random.Generator) -> tuple[Array, Array]:
    """Inequalities, some of them twice, and how much each is worth. The longer ones grow from those at hand."""
    triangles, violations = violated_triangles(correlations, size, SETTINGS.least_violation)
    found = [triangles]
    scores = [violations]
    seeds = np.concatenate([kept, triangles[violations > violations.max(initial=0) / 2]])
    if not len(seeds):
        seeds = np.array([[0, 2, 4, -1, -1, -1, -1]], np.int16)
    trials = int(SETTINGS.trials_per_row * size)
    for length, worth in ((5, SETTINGS.pentagon_worth), (7, SETTINGS.heptagon_worth)):
        if size >= length:
            least = SETTINGS.least_violation
            longer, violations = violated_longer(correlations, size, seeds, length, trials, least, new_state(random))
            found.append(longer)
            scores.append(worth * violations)
    return np.concatenate(found), np.concatenate(scores)
