import random

import pytest
import torch

import torchsdp as ts
from tests.helpers import random_adjacency

TEXT = """"Two blocks, the second diagonal
* another comment
2 = mDIM
2=nBLOCK
(2, -2) = bLOCKsTRUCT
{+3.0, 5D-1}
0 1 1 2 1.0
0,2,2,2,-1
1 1 1 1 1
1 1 2 2 1
1 2 1 1 1

1 2 2 2 1
2 2 2 2 1 * a remark
"""


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, encoding="utf-8"):
        (tmp_path / "p.dat-s").write_text(text, encoding)
        return ts.read_sdpa(tmp_path / "p.dat-s")

    return write_and_read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_the_full_syntax_in_sdpas_sign_convention(read, encoding):
    result = ts.solve(read(TEXT, encoding))
    assert (result.objective, result.trace) == pytest.approx((2.5 - 0.5, 3), rel=1e-4) and result.bound >= 2


def test_writing_keeps_the_blocks_and_every_number(read, tmp_path):
    problem = read(TEXT.replace("1.0\n", "0.1234567890123456\n"))
    ts.write_sdpa(problem, tmp_path / "again.dat-s.gz")
    again = ts.read_sdpa(tmp_path / "again.dat-s.gz")
    assert again.fingerprint() == problem.fingerprint() and again.program.block_sizes == (2, -2)


def test_minimization_inequalities_and_rank_one_terms_are_written_out(tmp_path):
    C, u = random_adjacency(4, 1.0, signed=True), torch.tensor([1.0, 0, -2, 1]).double()
    for problem in (
        ts.SDP(C, [ts.RankOne(u), C * 0], [1, 1], sense=[">=", "<="], trace=2),
        ts.LP(C[0], C[1:2], [0.0], sense="<="),
    ):
        ts.write_sdpa(problem, tmp_path / "p.dat-s")
        assert ts.solve(ts.read_sdpa(tmp_path / "p.dat-s", trace_bound=50)).objective == pytest.approx(
            -ts.solve(problem).objective, rel=3e-4
        )


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("0 1 1 2 1.0", "0 1 1 3 1.0", ":7: .*outside its block"),
        ("0 1 1 2 1.0", "3 1 1 2 1.0", ":7: the matrix number"),
        ("0 1 1 2 1.0", "0 2 1 2 1.0", ":7: a diagonal block"),
        ("0 1 1 2 1.0", "0 1 1 2 nan", ":7: .*finite"),
        ("0 1 1 2 1.0", "0 1 1 2 1,5", ":7: .*5 numbers"),
        ("0 1 1 2 1.0", "0 1 1 2 1\n0 1 2 1 2", ":8: .*given before"),
        ("2 2 2 2 1 * a remark\n", "", "truncated"),
        ("(2, -2)", "(2, -1000000000000)", "GB"),
    ],
)
def test_faults_are_named(read, old, new, cause):
    with pytest.raises(ValueError, match=cause):
        read(TEXT.replace(old, new))


def test_damaged_files_give_a_problem_or_a_message(read):
    chance, refused = random.Random(0), 0
    for _ in range(300):
        at = chance.randrange(len(TEXT))
        try:
            assert (
                read(
                    TEXT[:at]
                    + chance.choice(["", "-", "\n", "e999", "9" * 25, ".", " 0 "])
                    + TEXT[at + chance.choice([0, 1, 999]) :]
                ).size
                > 0
            )
        except ValueError as error:
            refused += 1
            assert "p.dat-s" in str(error)
    assert refused > 100
