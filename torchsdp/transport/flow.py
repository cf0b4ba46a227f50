"""Plans that meet given marginals, whatever they cost.

On a sparse cost's allowed pairs they are maximum flows, which run on the CPU in SciPy's 32-bit integers.
"""

import numpy as np
import torch
from torch import Tensor

from ..kernels import Pattern

# The whole mass is this many units, so that the sum of two capacities does not overflow.
_UNITS = 2**30 - 1


def north_west_corner(supply: Tensor, demand: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The rows, columns and shares of the plan that pairs the masses off in their order."""
    sums = [masses.cumsum(0) for masses in (supply, demand)]
    sums = [each / each[-1] for each in sums]
    # Each cut of either cumulative sum ends a pair.
    cuts = torch.cat(sums).unique()
    rows, columns = (torch.searchsorted(each, cuts) for each in sums)
    return rows, columns, cuts.diff(prepend=cuts.new_zeros(1))


def _route(pattern: Pattern, supply: Tensor, demand: Tensor, returnable: Tensor) -> tuple[int, np.ndarray]:
    """The largest flow from rows to columns, and its net amount on each pair, of which `returnable` may go back."""
    from scipy.sparse import csgraph, csr_array

    if not len(pattern):
        return 0, np.zeros(0)
    # The network's nodes are the rows, the columns, the source and the sink.
    m, n = pattern.shape
    rows = pattern.rows.cpu().numpy().copy()
    columns = pattern.columns.cpu().numpy() + m
    source = m + n
    sink = m + n + 1
    tails = np.concatenate([rows, columns, np.full(m, source), m + np.arange(n)]).astype(np.int32)
    heads = np.concatenate([columns, rows, np.arange(m), np.full(n, sink)]).astype(np.int32)
    capacities = torch.cat([torch.full_like(returnable, _UNITS), returnable, supply, demand]).clamp(max=_UNITS)
    network = csr_array((capacities.cpu().numpy().astype(np.int32), (tails, heads)), shape=(sink + 1, sink + 1))
    result = csgraph.maximum_flow(network, source, sink)
    return int(result.flow_value), np.asarray(result.flow[rows, columns], float).ravel()


def is_infeasible(pattern: Pattern, mu: Tensor, nu: Tensor) -> bool:
    """Whether the allowed pairs provably cannot carry unit marginals. Capacities are rounded up, so True is sure."""
    supply, demand = ((marginal * _UNITS).ceil() for marginal in (mu, nu))
    return _route(pattern, supply, demand, mu.new_zeros(len(pattern)))[0] < _UNITS - 1


def fill_deficits(pattern: Pattern, plan: Tensor, mu: Tensor, nu: Tensor) -> Tensor:
    """Add the missing mass along allowed pairs, to one part in 10⁹, moving mass back where a path needs it."""
    row_deficit = (mu - pattern.row_sums(plan)).clamp(min=0)
    column_deficit = (nu - pattern.column_sums(plan)).clamp(min=0)
    total = float(row_deficit.sum())
    if total < 1e-15:
        return plan
    amounts = ((amount * (_UNITS / total)).floor() for amount in (row_deficit, column_deficit, plan))
    flow = torch.from_numpy(_route(pattern, *amounts)[1]).to(plan)
    return plan.add(flow, alpha=total / _UNITS).clamp_(min=0)
