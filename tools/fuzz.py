"""Fuzzes one file reader, guided by coverage. Anything but a result or a ValueError is a fault, and its file is kept.

It needs `pip install atheris`, and is no part of CI. Example: python tools/fuzz.py graph --seconds 300
"""

import argparse
import collections
import io
import resource
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

import atheris
import numpy as np
import torch

with atheris.instrument_imports(include=["torchsdp.io", "torchsdp.graphs"]):
    from torchsdp.io.graphs.read import read_graph
    from torchsdp.io.problems.g2o import read_g2o
    from torchsdp.io.problems.match_table import read_matches
    from torchsdp.io.problems.pauli_table import read_pauli_table
    from torchsdp.io.problems.qubo import read_ising, read_qubo
    from torchsdp.io.problems.sdpa import read_sdpa
    from torchsdp.io.problems.transport_tables import read_transport
    from torchsdp.io.tables.grid import TableOptions

DATA = Path(__file__).parent.parent / "data"
MEMORY = 3 * 2**30  # The readers count this limit, so a file that names a large size is refused and costs no time.
LONGEST = 1024  # bytes

GRAPHS = {
    "gset.txt": "3 3\n1 2 1\n2 3 -2\n1 3 1.5\n",
    "a.mtx": "%%MatrixMarket matrix coordinate real symmetric\n3 3 2\n2 1 1.5\n3 2 2\n",
    "b.mtx": "%%MatrixMarket matrix array integer general\n2 2\n0\n1\n1\n0\n",
    "a.col": "c a path\np edge 3 2\ne 1 2\ne 2 3 4\n",
    "a.graph": "3 2 11\n1 2 5\n1 1 5 3 2\n1 2 2\n",
    "a.net": '*Vertices 3\n1 "a"\n2 "b"\n*Arcs\n1 2 3\n*Edgeslist\n1 2 3\n*Matrix\n0 1 0\n1 0 1\n0 1 0\n',
    "a.csv": 'Source;Target;Weight;Type\n"a";b;1,5;x\nb;c;2;y\n',
    "b.csv": ",a,b\na,0,1\nb,1,0\n",
    "out.konect": "% bip posweighted\n% 2 2 2\n1 1 3 100\n2 2 1 200\n",
    "a.edgelist": "0 1 {'weight': 2.0}\n1 2 {}\n",
    "a.sif": "a pp b c\nd\n",
    "a.gml": 'graph [ directed 0 node [ id 0 label "a" ] node [ id 1 ] edge [ source 0 target 1 value 2 ] ]',
    "a.graphml": '<graphml><key id="w" for="edge" attr.name="weight"><default>1</default></key><graph><node id="a"/>'
    '<node id="b"/><edge source="a" target="b"><data key="w">2</data></edge></graph></graphml>',
    "a.gexf": '<gexf><graph><nodes><node id="0" label="a"/><node id="1"/></nodes><edges>'
    '<edge source="0" target="1" weight="2"/></edges></graph></gexf>',
}
OTHERS = {
    "space.g2o": "VERTEX_SE3:QUAT 0 0 0 0 0 0 0 1\nFIX 0\nEDGE_SE3:QUAT 0 1 1 0 0 0 0 0.6 0.8\n",
    "biqmac.qubo": "2 3\n1 1 -1\n1 2 2\n2 2 -3\n",
    "blocks.dat-s": '"two blocks\n2 =m\n2\n{2, -2}\n1.0 2.0\n0 1 1 2 1\n1 1 1 1 1\n2 2 2 2 1D0\n*INTEGER\n*1\n',
    "listed.csv": "source,target,cost\na,x,$1\na,y,2\nb,y,3\n",
    "points.csv": "id,x,y,mass\np,0,1,50%\nq,1.5,2,50%\n",
}


def _samples(*names: str) -> list[tuple[str, bytes]]:
    return [(name, OTHERS[name].encode() if name in OTHERS else (DATA / name).read_bytes()) for name in names]


def _graph_samples() -> list[tuple[str, bytes]]:
    archive = io.BytesIO()
    np.savez(archive, edge_index=np.array([[0, 1], [1, 2]]))
    texts = [(name, text.encode()) for name, text in GRAPHS.items()]
    return [*texts, ("a.npz", archive.getvalue()), *_samples("karate.txt", "lesmis.csv", "square.g2o")]


# Each reader has its sample files, and the ways in which it is called.
READERS = {
    "graph": (_graph_samples(), [read_graph]),
    "g2o": (_samples("square.g2o", "space.g2o"), [read_g2o]),
    "qubo": (_samples("four.qubo", "triangle.ising", "biqmac.qubo"), [read_qubo, read_ising]),
    "sdpa": (_samples("petersen_theta.dat-s", "blocks.dat-s"), [read_sdpa]),
    "matches": (_samples("matches.csv"), [read_matches]),
    "paulis": (_samples("spins.csv"), [read_pauli_table]),
    "transport": (
        _samples("cost.csv", "supply.csv", "listed.csv", "points.csv"),
        [
            lambda path: read_transport([path], (None, None), TableOptions()),
            lambda path: read_transport([path, path], (None, None), TableOptions()),
            lambda path: read_transport([DATA / "cost.csv"], (path, None), TableOptions()),
        ],
    ),
}


class Fuzzer:
    """An input's first byte picks the file's name, since a suffix can decide the format."""

    def __init__(self, reader: str, folder: Path) -> None:
        self._samples, self._calls = READERS[reader]
        self._folder = folder
        self._faults: collections.Counter[str] = collections.Counter()

    def write_corpus(self) -> Path:
        corpus = self._folder / "corpus"
        corpus.mkdir()
        for number, (name, content) in enumerate(self._samples):
            whole_lines = content if len(content) < LONGEST else content[: content.rindex(b"\n", 0, LONGEST)]
            (corpus / name).write_bytes(bytes([number]) + whole_lines)
        return corpus

    def __call__(self, data: bytes) -> None:
        if not data:
            return
        path = self._folder / self._samples[data[0] % len(self._samples)][0]
        path.write_bytes(data[1:])
        for call in self._calls:
            try:
                call(path)
            except ValueError:
                pass
            except Exception as error:
                self._report(error, path)

    def _report(self, error: Exception, path: Path) -> None:
        """Once for each place, and the run goes on to find the others."""
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if "torchsdp" in frame.filename]
        place = f"{type(error).__name__} at {Path(frames[-1].filename).name}:{frames[-1].lineno}"
        self._faults[place] += 1
        if self._faults[place] == 1:
            kept = path.with_name(f"fault{len(self._faults)}-{path.name}")
            kept.write_bytes(path.read_bytes())
            print(f"FAULT {place}: {error!s:.200} ({kept})", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("reader", choices=READERS)
    parser.add_argument("--seconds", type=int, default=180)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))
    folder = Path(tempfile.mkdtemp(prefix=f"fuzz-{options.reader}-"))
    fuzzer = Fuzzer(options.reader, folder)
    flags = [f"-max_total_time={options.seconds}", f"-max_len={LONGEST}", "-timeout=30", f"-artifact_prefix={folder}/"]
    atheris.Setup([sys.argv[0], str(fuzzer.write_corpus()), *flags, "-rss_limit_mb=0"], fuzzer)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
