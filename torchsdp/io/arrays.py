"""NumPy's .npy and .npz files, read without pickle, and MNIST's IDX files."""

import io
import re
import zipfile
from typing import Any

import numpy as np

from ..graphs.convert import as_edge_list
from ..graphs.edges import EdgeList, check_node_count
from ..runtime.memory import require_memory
from .account import Account, listed
from .files import FileError, PathLike, blamed_on, read_bytes

MAGIC = (b"PK\x03\x04", b"\x93NUMPY")


def load(path: PathLike, data: bytes, wanted: tuple[str, ...] = ()) -> dict[str, np.ndarray]:
    """The arrays by name. If some names are among `wanted`, the others are not even opened."""
    if not data.startswith(MAGIC):
        raise FileError(path, None, "this is not a NumPy .npy or .npz file")
    if data.startswith(MAGIC[0]) and b".npy" not in data:
        kind = (
            "a spreadsheet; save it as CSV" if b"xl/" in data or b"opendocument" in data else "a zip archive; unpack it"
        )
        if b"PK\x05\x06" in data[-(2**16) :]:
            raise FileError(path, None, f"this is {kind}")
    try:
        if data.startswith(MAGIC[1]):
            return {"array": np.load(io.BytesIO(data), allow_pickle=False)}
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            require_memory(4 * sum(member.file_size for member in archive.infolist()), "its content")
        with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
            return {name: np.asarray(arrays[name]) for name in [name for name in arrays if name in wanted] or arrays}
    except Exception as error:
        # zipfile, zlib and NumPy's header parser each have their own.
        raise FileError(path, None, f"the NumPy file is truncated, damaged or pickled ({error})") from error


def _sparse(arrays: dict[str, np.ndarray], prefix: str) -> Any:
    from scipy import sparse

    shape = tuple(int(size) for size in arrays[f"{prefix}shape"])
    check_node_count(max(shape))
    if prefix:
        matrix = sparse.csr_array(tuple(arrays[prefix + name] for name in ("data", "indices", "indptr")), shape)
    else:
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)  # type: ignore[arg-type]
        matrix = sparse.load_npz(io.BytesIO(buffer.getvalue()))
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


_GRAPH_KEYS = (
    *("format", "shape", "data", "indices", "indptr", "row", "col", "coords", "offsets"),
    *("adj_shape", "adj_data", "adj_indices", "adj_indptr", "edge_index", "edge_weight", "num_nodes"),
)


def read_graph_arrays(path: PathLike, data: bytes, weight: str | bool) -> tuple[EdgeList, Account]:
    """SciPy's save_npz, the adj_* arrays of graph benchmarks, an edge_index, or a single matrix."""
    name = weight if isinstance(weight, str) else "edge_weight"
    arrays = load(path, data, (*_GRAPH_KEYS, name))
    account = Account(path, f"NumPy arrays: {listed(arrays)}")
    if data.startswith(MAGIC[0]):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            others = {member.removesuffix(".npy") for member in archive.namelist()} - {*arrays, "_is_array"}
        could_weigh = "edge_index" in arrays and name not in arrays and weight is not False
        if others:
            is_doubtful = could_weigh and any(re.search("weight|edge_attr|^w$|value", other) for other in others)
            account.note(
                f"ignored {listed(sorted(others))} (no part of a graph; the weight option can name one)", is_doubtful
            )
    with blamed_on(path):
        return _edges(arrays, name), account


def _edges(arrays: dict[str, np.ndarray], weight: str) -> EdgeList:
    try:
        if "edge_index" in arrays:
            count = arrays["num_nodes"].item() if "num_nodes" in arrays else None
            return EdgeList.checked(arrays["edge_index"], arrays.get(weight, arrays.get("edge_weight")), count)
        if "adj_data" in arrays or "format" in arrays:
            return as_edge_list(_sparse(arrays, "adj_" if "adj_data" in arrays else ""))
    except (KeyError, TypeError, NotImplementedError) as error:
        raise ValueError(f"its sparse matrix is incomplete ({error})") from error
    if len(arrays) != 1:
        raise ValueError(f"expected a sparse matrix, an edge_index or a single array, not {sorted(arrays)}")
    return as_edge_list(next(iter(arrays.values())))


def read_idx_images(path: PathLike) -> np.ndarray:
    """(count, height, width) bytes."""
    data = read_bytes(path)
    if len(data) < 16 or data[:4] != b"\0\0\x08\x03":
        raise FileError(path, None, "this is not an IDX file of images, such as t10k-images-idx3-ubyte")
    count, height, width = np.frombuffer(data, ">u4", 3, 4).tolist()
    if len(data) - 16 < count * height * width:
        raise FileError(path, None, f"it declares {count:,} images of {height}×{width} pixels but is truncated")
    return np.frombuffer(data, np.uint8, count * height * width, 16).reshape(count, height, width)
