"""Inputs that look odd to a reader but are ordinary, and the other way round."""

import subprocess
import sys

import pytest
import torch
import torch_geometric.transforms
from torch_geometric.data import Data

import torchsdp as ts
from tests.helpers import ROOT
from torchsdp.cli.main import main

INTEGER_FILE = "1\n1\n2\n1.0\n0 1 1 2 1.5\n1 1 1 1 1.0\n1 1 2 2 1.0\n"


def written(tmp_path, text, name="file.txt"):
    (tmp_path / name).write_text(text)
    return tmp_path / name


def test_qbsolv_comments_need_no_space(tmp_path):
    path = written(tmp_path, "cx\np qubo 0 4 2 1\n0 0 3.4\n3 3 -2\nC--- couplers\n0 3 2.2\n")
    assert ts.read_qubo(path) == {(0, 0): 3.4, (1, 1): 0, (2, 2): 0, (3, 3): -2, (0, 3): 2.2}


@pytest.mark.parametrize("section", ["*INTEGER\n*1\n", "*RANK1\n*1\n", "*INTEGER*\n* 1\n"])
def test_a_section_that_an_sdpa_file_loses_gives_a_warning(tmp_path, section, recwarn):
    with pytest.warns(UserWarning, match="continuous relaxation"):
        assert ts.solve(ts.read_sdpa(written(tmp_path, INTEGER_FILE + section))).objective == pytest.approx(1.5, 1e-3)
    ts.read_sdpa(written(tmp_path, "*INTEGER variables: none\n" + INTEGER_FILE + "*INTEGER\n"))
    assert not recwarn


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
@pytest.mark.parametrize(
    ("attributes", "weight"), [([[2.0], [2], [3], [3]], 5), ([[2], [2], [3], [3]], 2), ([[2.0, 0]] * 4, 2)]
)
def test_edge_attributes_mean_the_same_after_to_sparse_tensor(attributes, weight, layout):
    data = Data(edge_index=torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]]), edge_attr=torch.tensor(attributes), num_nodes=4)
    sparse = torch_geometric.transforms.ToSparseTensor(attr="edge_attr", layout=layout)(data)
    assert ts.as_graph(data).total_weight == ts.as_graph(sparse).total_weight == weight
    assert ts.solve_maxcut(sparse).cut == weight


def test_names_that_differ_only_by_case_are_two_nodes_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="'Ann' and 'ann' differ only by case"):
        assert ts.read_graph(written(tmp_path, "source,target\nAnn,Bob\nann,Cy\n")).num_nodes == 4


def test_infinity_is_no_number_of_an_image_or_a_node(tmp_path, capsys):
    assert main(["sync", str(written(tmp_path, "0,0,1,0\n1,0,2,0\n0,0,inf,0\n"))]) == 2
    assert "inf" in capsys.readouterr().err
    with pytest.raises(ValueError, match="edge_index must hold integers"):
        ts.synchronize_rotations([[0.0], [float("inf")]], torch.eye(2)[None])


def test_a_size_that_cannot_fit_is_refused_before_anything_is_allocated():
    size = 2 * 10**9
    matrix = torch.sparse_coo_tensor([[0], [0]], [1.0], (size, size), check_invariants=False)
    vector = torch.sparse_coo_tensor([[0]], [1.0], (size * 100,), check_invariants=False)
    for call in (
        lambda: ts.SDP(matrix, [matrix], [1]),
        lambda: ts.SDP(matrix * 1j * 1j, [matrix], [1]),
        lambda: ts.SDP(ts.RankOne(vector), [], [], trace=1),
        lambda: ts.SDP(ts.MatrixFree(lambda block: block, size * 100), [], [], trace=1),
        lambda: ts.LP(vector, [[1.0]], [1]),
        lambda: ts.solve_maxcut(matrix),
        lambda: ts.solve_qubo(matrix),
        lambda: ts.solve_bisection(matrix),
        lambda: ts.lovasz_theta(matrix),
        lambda: ts.synchronize_rotations([[0], [size]], torch.eye(2)[None]),
        lambda: ts.synchronize(matrix, [size]),
        lambda: ts.solve_transport(torch.sparse_coo_tensor([[0], [0]], [1.0], (size * 100, 2), check_invariants=False)),
    ):
        with pytest.raises(ValueError, match=r"GB of memory|at most"):
            call()


def test_a_torch_without_its_private_functions_still_imports_and_says_what_it_lacks():
    code = """
import torch, torch._dynamo, pytest
del torch._C._current_autograd_node, torch._C._AutoDispatchBelowAutograd
del torch._C._dispatch_key_parse, torch._C._vmapmode_increment_nesting
import torchsdp as ts
cost = torch.rand(3, 3, requires_grad=True)
ts.nn.SyncLayer(1.0)(cost, [1, 2]).value.backward()
assert cost.grad.any()
with pytest.raises(RuntimeError, match="needs torch._C._AutoDispatchBelowAutograd, a private function"):
    ts.nn.TransportLayer(1.0)(cost)
"""
    run = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
