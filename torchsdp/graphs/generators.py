"""Random graphs, in time linear in their edges."""

import numpy as np
import torch

from ..runtime import checks
from ..runtime.memory import require_memory
from .edges import EdgeList, Graph, check_node_count

# Drawing, sorting and merging an edge holds this much at the peak.
_BYTES_PER_EDGE = 200


def erdos_renyi(
    n: int, p: float, *, seed: int = 0, dtype: torch.dtype | None = None, device: checks.Device = None
) -> Graph:
    """G(n, p) with unit weights. The same seed gives the same graph on every device.

    Args:
        n, p: the number of nodes, and the chance of each edge.
        seed: of the draw.
        dtype, device: of the adjacency.

    Example:
        >>> ts.erdos_renyi(5, 1.0)
        Graph(num_nodes=5, num_edges=10)
    """
    n = checks.integer("n", n)
    p = checks.positive("p", p, or_zero=True)
    if p > 1:
        raise ValueError(f"p is a probability and cannot be {p}")
    check_node_count(n)
    pairs = n * (n - 1) // 2
    require_memory(_BYTES_PER_EDGE * pairs * p, f"a graph of {pairs * p:,.0f} edges")
    random = np.random.default_rng(checks.integer("seed", seed, minimum=0))
    chosen = random.choice(pairs, random.binomial(pairs, p), replace=False, shuffle=False)
    # Pair k joins node k mod n to the node 1 + k div n places further round a circle.
    first = chosen % n
    distance = chosen // n + 1
    index = torch.from_numpy(np.stack([first, (first + distance) % n])).to(checks.resolve_device(device) or "cpu")
    return EdgeList.checked(index, None, n).to_graph(dtype and checks.check_dtype(dtype))
