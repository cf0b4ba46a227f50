"""Pose graphs in g2o's text form: a record to a line, with its kind first."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...graphs.edges import EdgeList
from ...runtime import checks
from ..account import Account, counted, listed
from ..files import FileError, PathLike, read_text

G2O_RECORD = re.compile(
    r"^[ \t]*(?:VERTEX|EDGE)(?:_SE[23][\w:]*|_XY|_TRACKXYZ|[23])(?:[ \t]+[-+\d.eE]+){3}", re.I | re.M
)


class _EdgeKind(NamedTuple):
    dimension: int
    measured: int  # The relative pose has this many numbers, which follow the two ids.
    information: int  # Its information matrix has this many, which follow those.


# EDGE2 and VERTEX2 are TORO's names for the same records.
_EDGES = {"EDGE_SE2": _EdgeKind(2, 3, 6), "EDGE2": _EdgeKind(2, 3, 6), "EDGE_SE3:QUAT": _EdgeKind(3, 7, 21)}
_POSES = ("VERTEX_SE2", "VERTEX2", "VERTEX_SE3:QUAT")
# Landmarks, their sightings, and settings. None says anything about the rotation between two poses.
_WITHOUT_ROTATIONS = re.compile(r"FIX|PARAMS_\w+|(VERTEX|EDGE)_\w*(XY|XYZ|BEARING)(_\w+)?")
# A quaternion that was written with three digits is this near unit length. One further off is no rotation.
_UNIT_LENGTH = 0.01
# An id of 64 bits has at most this many digits.
_LONGEST_ID = 20


class PoseGraph(tuple[Tensor, Tensor]):
    """The pair (edge_index, relative), which also knows the file's ids and how it was read."""

    nodes: Sequence[int]
    read_as: str

    @property
    def edge_index(self) -> Tensor:
        return self[0]

    @property
    def relative(self) -> Tensor:
        return self[1]


class _Records(NamedTuple):
    edge_index: np.ndarray
    nodes: list[int]
    lines: list[int]
    poses: np.ndarray  # These are the measured numbers of each edge.
    account: Account


def read_g2o(path: PathLike, *, encoding: str | None = None, device: checks.Device = None) -> PoseGraph:
    """The `edge_index` and `relative` of a pose graph, as `synchronize_rotations` takes them, in float64.

    Poses are numbered in the order of their ids, which the pair has as `nodes`. Repeated edges stay. Translations and
    information matrices are not used.

    Args:
        path: a file with EDGE_SE2 or EDGE_SE3:QUAT records, compressed or not.
        encoding: by default, told from the content.
        device: where the tensors are held.

    Example:
        >>> round(ts.synchronize_rotations(*ts.read_g2o("data/square.g2o")).cost, 4)
        0.0183
    """
    place = checks.resolve_device(device) or torch.device("cpu")
    records = _read_records(path, read_text(path, encoding))
    records.account.note("used the rotations alone, each with weight 1")
    graph = PoseGraph(torch.from_numpy(each).to(place) for each in (records.edge_index, _rotations(path, records)))
    graph.nodes = records.nodes
    graph.read_as = records.account.close()
    return graph


def read_pose_edges(path: PathLike, text: str) -> tuple[EdgeList, Account]:
    """For `read_graph`."""
    records = _read_records(path, text)
    records.account.note("used the edges alone, each with weight 1")
    index = torch.from_numpy(records.edge_index)
    return EdgeList(
        index, index.new_ones(index.shape[1], dtype=torch.float64), len(records.nodes), records.nodes
    ), records.account


def _read_records(path: PathLike, text: str) -> _Records:
    ids = set()
    ends = []
    lines = []
    poses = []
    ignored: Counter[str] = Counter()
    # Every edge must have the dimension and the length of the first.
    shape = None
    for line, content in enumerate(text.split("\n"), 1):
        if not (cells := content.partition("#")[0].split()):
            continue
        name = cells[0].upper()
        if name in _POSES:
            ids.add(_id(path, line, cells, 1))
        elif kind := _EDGES.get(name):
            count = len(cells) - 3
            shape = shape or (kind.dimension, count)
            if kind.dimension != shape[0]:
                raise FileError(path, line, "the file mixes poses in the plane with poses in space")
            if count != shape[1] or count not in (kind.measured, kind.measured + kind.information):
                wanted = f"two ids, {kind.measured} numbers of the pose and {kind.information} of its information"
                raise FileError(path, line, f"{name} needs {wanted}, not {count + 2} numbers; it may be truncated")
            ends.append((_id(path, line, cells, 1), _id(path, line, cells, 2)))
            poses.append(_numbers(path, line, cells[3 : 3 + kind.measured]))
            lines.append(line)
        elif _WITHOUT_ROTATIONS.fullmatch(name):
            ignored[name] += 1
        else:
            raise FileError(
                path, line, f"{cells[0][:40]!r} is no record that is read; the edges must be {listed(_EDGES)}"
            )
    if shape is None:
        raise FileError(path, None, f"it has no edge between two poses: {listed(_EDGES)}")

    nodes = sorted(ids.union(*ends))
    numbers = {node: number for number, node in enumerate(nodes)}
    edge_index = np.array([[numbers[edge[side]] for edge in ends] for side in (0, 1)], np.int64)
    account = Account(path, f"a g2o graph of {counted(len(nodes), 'pose')} in {shape[0]} dimensions")
    for name, count in ignored.items():
        account.note(f"ignored {counted(count, name + ' record')} (no rotation between poses)")
    return _Records(edge_index, nodes, lines, np.array(poses), account)


def _id(path: PathLike, line: int, cells: list[str], place: int) -> int:
    cell = cells[place] if place < len(cells) else ""
    if not (cell.isascii() and cell.isdigit() and len(cell) <= _LONGEST_ID):
        raise FileError(path, line, f"a pose's id must be a whole number from 0, not {cell[:40]!r}")
    return int(cell)


def _numbers(path: PathLike, line: int, cells: list[str]) -> list[float]:
    """Some locales make g2o write decimal commas. Cells are separated by spaces, so those are unambiguous."""
    try:
        return [float(cell.replace(",", ".")) for cell in cells]
    except ValueError as error:
        raise FileError(path, line, f"the pose must be numbers: {error}") from None


def _rotations(path: PathLike, records: _Records) -> np.ndarray:
    """A pose is x, y, θ in the plane, and x, y, z, qx, qy, qz, qw in space."""
    from scipy.spatial.transform import Rotation

    def refuse(is_faulty: np.ndarray, cause: str) -> None:
        if is_faulty.any():
            raise FileError(path, records.lines[int(is_faulty.argmax())], cause)

    poses = records.poses
    refuse(np.asarray(~np.isfinite(poses).all(axis=1)), "the pose is not finite")
    if poses.shape[1] == 3:
        cosines = np.cos(poses[:, 2])
        sines = np.sin(poses[:, 2])
        return np.stack([cosines, -sines, sines, cosines], axis=1).reshape(-1, 2, 2)
    lengths = np.hypot.reduce(poses[:, 3:], axis=1)
    refuse(np.abs(lengths - 1) > _UNIT_LENGTH, "the quaternion qx qy qz qw is not of unit length")
    return np.ascontiguousarray(Rotation.from_quat(poses[:, 3:]).as_matrix())
