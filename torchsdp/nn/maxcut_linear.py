"""Max-Cut with a linear term. Each graph gets one more node, whose spin counts as +1, and the term is its edges."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..runtime import checks
from .maxcut_input import GraphTensors


class Extended(NamedTuple):
    """The larger graphs, and the entries of X to ask for. `split` makes correlations and spins of those entries."""

    graphs: GraphTensors
    pairs: Tensor | None
    split: Callable[[Tensor], tuple[Tensor, Tensor]]
    own_rows: Callable[[Tensor], Tensor]  # It drops the new nodes from an embedding.


def with_linear_term(given: GraphTensors, linear: Tensor, pairs: Tensor | None) -> Extended:
    linear = checks.as_floating("linear", linear)
    if linear.device != given.weight.device:
        raise ValueError(f"the graph is on {given.weight.device} but linear is on {linear.device}")
    if given.edge_index is None:
        shape = tuple(given.weight.shape[:-1])
    else:
        known = given.num_nodes if given.batch is None else len(given.batch)
        shape = (linear.numel() if known is None else known,)
    if tuple(linear.shape) != shape:
        raise ValueError(f"linear must hold one number for each node, in shape {shape}, not {tuple(linear.shape)}")
    if pairs is not None and (pairs.ndim != 2 or len(pairs) != 2):
        raise ValueError(f"pairs must have shape (2, k), not {tuple(pairs.shape)}")
    pairs = None if pairs is None else _within(pairs.to(linear.device), linear.numel())
    return _of_stack(given, linear, pairs) if linear.ndim == 2 else _of_nodes(given, linear, pairs)


def _within(index: Tensor, size: int) -> Tensor:
    """An index beyond the given nodes would name a new one. As −1, the operator refuses it."""
    return index.where(index < size, -1)


def _bordered(matrices: Tensor, columns: Tensor) -> Tensor:
    rows = torch.nn.functional.pad(columns.mT, (0, columns.shape[-1]))
    return torch.cat([torch.cat([matrices, columns], dim=-1), rows], dim=-2)


def _of_stack(given: GraphTensors, linear: Tensor, pairs: Tensor | None) -> Extended:
    count, size = linear.shape
    graphs = given._replace(weight=_bordered(given.weight, linear[..., None]))
    if pairs is not None:
        nodes = torch.arange(count * (size + 1), device=linear.device).view(count, size + 1)
        to_new = torch.stack([nodes[:, :size], nodes[:, size:].expand(-1, size)]).flatten(1)
        pairs = torch.cat([pairs + pairs // size, to_new], dim=1)

    def split(entries: Tensor) -> tuple[Tensor, Tensor]:
        if pairs is not None:
            return entries[: -count * size], entries[-count * size :].view(count, size)
        matrices = entries.view(count, size + 1, size + 1)
        return matrices[:, :size, :size], matrices[:, :size, size]

    return Extended(graphs, pairs, split, lambda rows: rows.unflatten(0, (count, size + 1))[:, :size].flatten(0, 1))


def _of_nodes(given: GraphTensors, linear: Tensor, pairs: Tensor | None) -> Extended:
    size = len(linear)
    nodes = torch.arange(size, device=linear.device)
    if given.batch is None:
        count, owners, batch = 1, torch.zeros_like(nodes), None
    else:
        owners = given.batch
        count = given.num_graphs or (int(owners.max()) + 1 if size else 1)
        batch = torch.cat([owners, torch.arange(count, device=linear.device)])
    to_new = torch.stack([nodes, size + owners])

    if given.edge_index is None:
        index = None
        weight = _bordered(
            given.weight, linear[:, None] * (owners[:, None] == torch.arange(count, device=nodes.device))
        )
        asked = torch.cartesian_prod(nodes, nodes).T if pairs is None else pairs
    else:
        own_index = _within(given.edge_index, size)
        # With both directions given, the edge rule leaves each weight as it is, whatever form the graph came in.
        index = torch.cat([own_index, to_new, to_new.flip(0)], dim=1)
        weight = torch.cat([given.weight.flatten(), linear, linear])
        asked = own_index if pairs is None else pairs
    shape = given.weight.shape if index is None and pairs is None else asked.shape[1:]

    def split(entries: Tensor) -> tuple[Tensor, Tensor]:
        return entries[: asked.shape[1]].view(shape), entries[asked.shape[1] :]

    graphs = given._replace(weight=weight, edge_index=index, batch=batch, num_nodes=size + count)
    return Extended(graphs, torch.cat([asked, to_new], dim=1), split, lambda rows: rows[:size])
