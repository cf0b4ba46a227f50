import pytest

import torchsdp as ts


@pytest.fixture
def saved(tmp_path):
    def save(content, name="table.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


@pytest.fixture
def read(saved):
    return lambda content, name="graph.txt", **options: ts.read_graph(saved(content, name), **options)
