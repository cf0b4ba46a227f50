"""The stored form of a branch-and-bound run. A tree's nodes lie side by side in a few arrays."""

from typing import Any

import numpy as np
import torch

from ...maxcut.exact.compiled_inequalities import LONGEST
from ...maxcut.exact.dual import Multipliers
from ...maxcut.exact.state import TreeState
from ...maxcut.exact.subproblem import Subproblem
from ...maxcut.exact.tree import Solution, Tree

# Only the best nodes keep their multipliers, up to this many bytes. The others will start from nothing.
_MOST_WARM_BYTES = 10**8


def stored(state: TreeState) -> dict[str, Any]:
    trees = [_stored_tree(tree) for tree in state.trees]
    return {"step": state.step, "fingerprint": state.fingerprint, "tol": state.tol, "trees": trees}


def restored(content: dict[str, Any]) -> TreeState:
    trees = [_restored_tree(tree) for tree in content["trees"]]
    return TreeState(content["step"], content["fingerprint"], content["tol"], trees)


def _stored_tree(tree: Tree) -> dict[str, Any]:
    content = {
        "cut": tree.best.value,
        "sides": tree.best.point.tolist(),
        "closed_bound": tree.closed_bound,
        "branches": tree.branches,
    }
    if not tree.open:
        return content
    nodes = tree.open[::-1]
    room = np.cumsum([node.bytes for node in nodes]) <= _MOST_WARM_BYTES
    empty = Multipliers(np.empty(0), np.empty((0, LONGEST), np.int16), np.empty(0))
    starts = [(has_room and node.content.start) or empty for node, has_room in zip(nodes, room, strict=True)]
    arrays = {
        "bounds": np.array([node.bound for node in nodes]),
        "terms": np.stack([node.content.terms for node in nodes]),
        "lengths": np.array([[len(start.diagonal), len(start.weights)] for start in starts]),
        "diagonals": np.concatenate([start.diagonal for start in starts]),
        "inequalities": np.concatenate([start.inequalities for start in starts]),
        "weights": np.concatenate([start.weights for start in starts]),
    }
    return content | {"open": {name: torch.from_numpy(array) for name, array in arrays.items()}}


def _restored_tree(content: dict[str, Any]) -> Tree:
    nodes = []
    if "open" in content:
        arrays = {name: tensor.numpy() for name, tensor in content["open"].items()}
        diagonal_ends, ends = arrays["lengths"].cumsum(0)[:-1].T
        diagonals = np.split(arrays["diagonals"], diagonal_ends)
        starts = map(Multipliers, diagonals, np.split(arrays["inequalities"], ends), np.split(arrays["weights"], ends))
        for bound, terms, start in zip(arrays["bounds"].tolist(), arrays["terms"], starts, strict=True):
            nodes.append(Subproblem(terms, start if len(start.diagonal) else None).as_node(bound))
    best = Solution(content["cut"], np.array(content["sides"], bool))
    return Tree(best, nodes[::-1], content["closed_bound"], content["branches"])
