import csv
import gzip
import json
import pickle

import numpy as np
import pytest
import torch

import torchsdp as ts
from tests.helpers import expected_rows
from torchsdp.cli.main import main

PLANE, SPACE = " 1 0 0 1 0 1", " 1 0 0 0 0 0 1 0 0 0 0 1 0 0 0 1 0 0 1 0 1"
RING = "".join(f"EDGE_SE2 {i} {(i + 1) % 4} 1 0 1.57{PLANE}\n" for i in range(4))


def test_rotations_follow_g2os_conventions(saved):
    """A quarter turn takes x to y. The quaternion's real part comes last."""
    plane = ts.read_g2o(saved(f"EDGE_SE2 0 1 5 6 {np.pi / 2}{PLANE}\n", "a.g2o"))
    space = ts.read_g2o(saved(f"EDGE_SE3:QUAT 0 1 5 6 7 0 0 0.707 0.707{SPACE}\n", "a.g2o"))
    torch.testing.assert_close(plane.relative[0], torch.tensor([[0.0, -1], [1, 0]]).double())
    torch.testing.assert_close(space.relative[0], torch.tensor([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]]).double())


def test_ids_repeats_landmarks_and_other_spellings(saved):
    big = 8646911284551352321  # GTSAM's key for x1
    text = (
        f"# a comment\r\nVERTEX_SE2 7 0 0 0\r\nVERTEX_XY 3 1 1\r\nFIX 7\r\n\r\nEDGE_SE2_XY 7 3 1 1 1 0 1\r\n"
        f"edge_se2\t{big}\t5\t1,5\t0\t0,25{PLANE} \r\nEDGE2 {big} 5 1 0 0.35{PLANE} # again"
    )
    graph = ts.read_g2o(saved(gzip.compress(text.encode()), "a.g2o.gz"))
    edge_index, relative = graph
    assert (graph.nodes, edge_index.tolist()) == ([5, 7, big], [[2, 2], [0, 0]])
    assert relative[:, 1, 0].asin().tolist() == pytest.approx([0.25, 0.35])
    assert "ignored 1 EDGE_SE2_XY record" in graph.read_as and pickle.loads(pickle.dumps(graph)).nodes == graph.nodes


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (RING[:-9], ":4: EDGE_SE2 needs .* truncated"),
        (RING + "EDGE_SE2 0 1 1 0 1.5\n", ":5: EDGE_SE2 needs"),
        (RING + f"EDGE_SE3:QUAT 0 1 0 0 0 0 0 0 1{SPACE}", ":5: .*mixes"),
        (f"EDGE_SE3:QUAT 0 1 0 0 0 0.1 0.2 0.3 0{SPACE}", ":1: the quaternion"),
        (RING.replace("1.57", "nan"), ":1: the pose is not finite"),
        (RING.replace("1.57", "x"), ":1: the pose must be numbers"),
        (RING.replace("SE2 1 2", "SE2 1 inf"), ":2: a pose's id"),
        (RING + "EDGE_SIM3:EXPMAP 0 1 0", ":5: 'EDGE_SIM3:EXPMAP' is no record"),
        ("VERTEX_SE2 0 0 0 0", "no edge"),
        ("0 1\n1 2\n", ":1: '0' is no record"),
    ],
)
def test_a_faulty_file_is_refused_with_its_line(saved, text, cause):
    with pytest.raises(ValueError, match=cause):
        ts.read_g2o(saved(text, "a.g2o"))


@pytest.mark.parametrize("name", ["ring.g2o", "ring.txt"])
@pytest.mark.parametrize("poses", [0, 5])
def test_read_graph_gives_the_graph_of_the_poses(saved, name, poses):
    graph = ts.read_graph(saved("".join(f"VERTEX_SE2 {i} 0 0 0\n" for i in range(poses)) + RING, name))
    assert (graph.num_nodes, graph.num_edges, graph.total_weight) == (max(poses, 4), 4, 4) and "g2o" in graph.read_as


def test_the_command_writes_a_rotation_for_each_pose(saved, tmp_path):
    path = saved("VERTEX_SE2 9 0 0 0\n" + RING, "ring.g2o")
    assert main(["rotations", str(path), "--out", str(tmp_path / "r.csv"), "--plot", str(tmp_path / "r.png")]) == 0
    header, *rows = csv.reader((tmp_path / "r.csv").read_text().splitlines())
    assert header == ["pose", "r11", "r12", "r21", "r22"] and (tmp_path / "r.png").stat().st_size
    expected = [[0, 1, 0, 0, 1], [1, 0, -1, 1, 0], [2, -1, 0, 0, -1], [3, 0, 1, -1, 0], [9, 1, 0, 0, 1]]
    np.testing.assert_allclose(np.array(rows, float), expected, atol=1e-4)


def test_real_pose_graphs_have_their_published_costs_through_the_command(shared, capsys):
    rows = expected_rows(shared / "g2o")
    for name, (dimension, poses, _, cost) in rows.items():
        assert main(["rotations", str(shared / f"g2o/{name}.g2o"), "--json"]) == 0
        found = json.loads(capsys.readouterr().out)
        resolution = 1e-10 * int(dimension) * int(poses)
        assert found["cost"] == pytest.approx(float(cost), rel=1e-5) and len(found["rotations"]) == int(poses), name
        assert 0 < found["cost"] - found["lower_bound"] <= max(1e-4 * found["cost"], resolution), name
    assert len(rows) >= 7
