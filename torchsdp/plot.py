"""The figures of the command and the scripts. Matplotlib loads at first use, and needs no display."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .graphs.edges import Graph
from .io.files import PathLike
from .io.writing import write_atomically
from .transport.clouds import TiledPlan

# The first two are Matplotlib's first default colours.
_BLUE = "#1f77b4"
_ORANGE = "#ff7f0e"
_GREY = "#999999"
# A graph of more nodes would be a blot, so it is not drawn.
_LARGEST_DRAWN_GRAPH = 400
# A matrix is shown with at most this many rows and columns.
_PIXELS = 400
# More names than this would overlap along an axis.
_MOST_NAMED = 70


def panels(rows: int, columns: int, size: tuple[float, float] = (4.6, 3.5)) -> tuple[Any, Any]:
    """A figure and its axes, row by row."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def save(figure: Any, path: PathLike) -> None:
    stream = io.BytesIO()
    figure.savefig(stream, format=Path(path).suffix[1:].lower(), dpi=100)
    write_atomically(path, stream.getvalue())


def draw_curves(
    axes: Any,
    curves: Mapping[str, Sequence[float]],
    title: str,
    *,
    level: float | None = None,
    label: str = "feasibility error",
) -> None:
    """Errors by step, and the `level` that the paper's figure shows."""
    for name, values in curves.items():
        axes.plot(np.arange(1, len(values) + 1), values, label=name, linewidth=1.2)
    if level is not None:
        axes.axhline(level, color="black", linestyle=":", label=f"paper: {level:g}")
    is_positive = any(value > 0 for values in curves.values() for value in values)
    axes.set(title=title, xlabel="step", ylabel=label, yscale="log" if is_positive else "linear")
    axes.grid(alpha=0.3, which="both")
    if len(curves) + (level is not None) in range(2, 13):
        axes.legend(fontsize="small")


def curves_figure(curves: Mapping[str, Sequence[float]], title: str) -> Any:
    figure, (axes,) = panels(1, 1, (6, 4))
    draw_curves(axes, curves, title)
    return figure


def _colours(labels: np.ndarray) -> list[str]:
    return [f"C{label}" for label in labels.astype(int)]


def _draw_graph(axes: Any, graph: Graph, sides: np.ndarray) -> None:
    import networkx
    from matplotlib.collections import LineCollection

    edges = graph.adjacency.indices().T.cpu().numpy()
    edges = edges[edges[:, 0] < edges[:, 1]]
    drawn = networkx.empty_graph(graph.num_nodes)
    drawn.add_edges_from(edges.tolist())
    layout = networkx.spring_layout(drawn, seed=0, iterations=200)
    points = np.array([layout[node] for node in range(graph.num_nodes)]).reshape(-1, 2)
    is_cut = sides[edges[:, 0]] != sides[edges[:, 1]]
    for chosen, colour, name in ((is_cut, _GREY, "cut"), (~is_cut, "#d62728", "not cut")):
        axes.add_collection(LineCollection(points[edges[chosen]], colors=colour, linewidths=0.7, alpha=0.7, label=name))
    axes.scatter(
        *points.T,
        c=_colours(sides),
        s=min(90, 6000 / max(len(points), 1)),
        zorder=2,
        edgecolors="white",
    )
    axes.legend(fontsize="small")
    axes.set_axis_off()


def cut_figure(graph: Graph, result: Any, labels: tuple[str, Tensor], bound: tuple[str, float]) -> Any:
    """The graph, or for a large one the relaxation's vectors; and the cut beside its bound."""
    figure, (left, right) = panels(1, 2, (5, 4))
    sides = labels[1].cpu().numpy()
    if graph.num_nodes <= _LARGEST_DRAWN_GRAPH:
        _draw_graph(left, graph, sides)
    else:
        stride = 1 + graph.num_nodes // 5000
        vectors = np.pad(result.factor[::stride].cpu().numpy(), ((0, 0), (0, 1)))
        points = vectors @ np.linalg.eigh(vectors.T @ vectors)[1][:, [-1, -2]]
        left.scatter(*points.T, c=_colours(sides[::stride]), s=6, alpha=0.6, linewidths=0)
        left.set(xlabel="first principal axis of the nodes' vectors", ylabel="second", aspect="equal")
    left.set_title(f"{graph.num_nodes:,} nodes, coloured by {labels[0]}")
    values = {"cut": result.cut, "relaxation": result.relaxation_value, bound[0]: bound[1]}
    _draw_bracket(right, values, "cut", "weight")
    return figure


def energy_figure(values: Mapping[str, float]) -> Any:
    figure, (axes,) = panels(1, 1, (5, 4))
    _draw_bracket(axes, values, "energy", "energy")
    return figure


def _draw_bracket(axes: Any, values: Mapping[str, float], what: str, unit: str) -> None:
    colours = [_BLUE] + [_GREY] * (len(values) - 1)
    axes.bar_label(axes.bar(list(values), list(values.values()), color=colours), fmt="%.7g")
    axes.set(title=f"the best {what} lies between the first and the last", ylabel=unit)
    axes.margins(y=0.1)


def _binned(index: Tensor, values: Tensor, shape: Sequence[int]) -> np.ndarray:
    """The sums of a matrix's entries over at most _PIXELS² cells."""
    steps = [-(-size // _PIXELS) for size in shape]
    image = np.zeros([-(-size // step) for size, step in zip(shape, steps, strict=True)])
    np.add.at(image, tuple(index.cpu().numpy() // np.array(steps)[:, None]), values.cpu().numpy())
    return image


def _draw_matrix(
    axes: Any, image: np.ndarray, shape: Sequence[int], title: str, colours: str = "Blues", **limits: float
) -> Any:
    axes.set_title(title)
    axes.locator_params(integer=True)
    return axes.imshow(
        image,
        cmap=colours,
        extent=(-0.5, shape[1] - 0.5, shape[0] - 0.5, -0.5),
        aspect="auto",
        interpolation="nearest",
        **limits,
    )


def plan_figure(result: Any) -> Any:
    figure, (axes,) = panels(1, 1, (6, 5))
    plan = result.plan
    title = f"cost {result.cost:.6g}, lower bound {result.lower_bound:.6g}"
    if isinstance(plan, TiledPlan):
        x, y = (np.pad(points.cpu().numpy(), ((0, 0), (0, 1)))[:, :2] for points in (plan.cost.x, plan.cost.y))
        moved = plan.apply(np.column_stack([y, np.ones(len(y))])).cpu().numpy()
        stride = 1 + len(x) // 300
        goals = moved[:, :2] / np.maximum(moved[:, 2:], 1e-300)
        axes.plot(
            *np.stack([x, np.where(moved[:, 2:] > 0, goals, x)])[:, ::stride].transpose(2, 0, 1),
            color=_GREY,
            linewidth=0.5,
        )
        for points, colour, name in ((x, _BLUE, "sources"), (y, _ORANGE, "targets")):
            axes.scatter(*points[:: 1 + len(points) // 3000].T, c=colour, s=10, label=name, zorder=2)
        axes.legend()
        axes.set_title(title)
        return figure
    entries = plan.to_sparse()
    figure.colorbar(
        _draw_matrix(axes, _binned(entries.indices(), entries.values(), plan.shape), plan.shape, title), label="mass"
    )
    axes.set(xlabel="column", ylabel="row")
    return figure


def draw_matches(before: Any, after: Any, matches: Tensor, labels: Tensor) -> None:
    """Keypoints are sorted by recovered label, so that consistent matches form blocks on the diagonal."""
    labels = labels.cpu()
    matches = matches.cpu().coalesce()
    place = torch.argsort(torch.argsort(labels, stable=True))
    shape = (len(labels), len(labels))
    index = place[torch.cat([matches.indices(), matches.indices().flip(0)], dim=1)]
    given = _binned(index, matches.values().repeat(2), shape)
    ordered = labels.sort().values[:: -(-len(labels) // _PIXELS)].numpy()
    _draw_matrix(before, np.sqrt(given), shape, "input matches")
    _draw_matrix(
        after, ordered[:, None] == ordered, shape, f"recovered: {int(labels.max()) + 1} points", vmin=0, vmax=1
    )
    for axes in (before, after):
        axes.set_xlabel("keypoints, sorted by recovered label")


def matches_figure(matches: Tensor, labels: Tensor) -> Any:
    figure, axes = panels(1, 2, (4.6, 4.4))
    draw_matches(axes[0], axes[1], matches, labels)
    return figure


def rotations_figure(edge_index: Tensor, relative: Tensor, rotations: Tensor) -> Any:
    """The angle by which each measurement misses the rotations, in the file's order. Outliers stand out."""
    figure, (axes,) = panels(1, 1, (7, 4))
    misses = torch.linalg.matrix_norm(rotations[edge_index[1]] - rotations[edge_index[0]] @ relative)
    degrees = torch.rad2deg(2 * torch.asin((misses / 8**0.5).clamp(max=1)))
    axes.plot(degrees.cpu().numpy(), ".", markersize=3)
    axes.set(title="how far each measurement is from the result", xlabel="edge", ylabel="degrees", ylim=(0, None))
    return figure


def entropy_figure(strings: Sequence[str], values: np.ndarray, errors: np.ndarray | None, result: Any) -> Any:
    """The given values beside the state's, and the coefficients."""
    figure, (upper, lower) = panels(2, 1, (9, 3.2))
    places = np.arange(len(strings))
    upper.errorbar(places, values, errors, fmt="_", color=_GREY, label="given")
    upper.plot(places, result.expectations.cpu().numpy(), ".", color=_BLUE, label="the state's", zorder=3)
    upper.set(title=f"entropy {result.entropy:.6g} nats ({result.status})", ylabel="expectation", xticks=[])
    upper.legend(fontsize="small")

    bars = result.coefficient_errors.cpu().numpy() if result.is_determined else None
    lower.bar(places, result.coefficients.cpu().numpy(), yerr=bars, color=_BLUE, ecolor=_GREY)
    lower.set(ylabel="coefficient", xlabel="row", title="" if result.is_determined else "not determined")
    upper.set_xlim(lower.get_xlim())
    if len(strings) <= _MOST_NAMED:
        lower.set_xticks(places, strings, rotation=90, family="monospace", fontsize="x-small")
        lower.set_xlabel("")
    return figure


def solution_figure(result: Any) -> Any:
    """X, on evenly spaced rows if it is large, and the multipliers."""
    figure, (left, right) = panels(1, 2, (5, 4))
    size = result.solution.size
    shown = torch.arange(0, size, -(-size // _PIXELS), device=result.dual.device)
    image = result.solution.entries(torch.cartesian_prod(shown, shown).T).view(len(shown), -1).cpu().numpy()
    reach = float(np.quantile(np.abs(image), 0.999)) or 1.0
    figure.colorbar(
        _draw_matrix(
            left, image, (size, size), f"X, objective {result.objective:.7g}", "RdBu_r", vmin=-reach, vmax=reach
        )
    )
    right.plot(np.arange(1, len(result.dual) + 1), result.dual.cpu().numpy(), ".", markersize=4)
    right.axhline(0, color=_GREY, linewidth=0.5)
    right.set(title=f"multipliers, bound {result.bound:.7g}", xlabel="constraint")
    return figure
