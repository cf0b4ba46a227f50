"""Matches as matchers give them."""

import itertools

import numpy as np
import pytest
import scipy.sparse
import torch

import torchsdp as ts
from torchsdp.permsync import solve
from torchsdp.permsync.matches import read_matches


def scene(sizes):
    """Each image shows its first points in an order of its own."""
    points = [np.random.default_rng(image).permutation(size) for image, size in enumerate(sizes)]
    pairs = itertools.combinations(range(len(sizes)), 2)
    return {(i, j): torch.from_numpy(1.0 * (points[i][:, None] == points[j])) for i, j in pairs}


def partners(P):
    return torch.where(P.any(1), P.argmax(1), -1)


def lightglue(P):
    pairs = P.nonzero()
    return {
        "matches0": partners(P)[None],
        "matching_scores0": P.amax(1)[None],
        "matches": [pairs],
        "scores": [P[*pairs.T]],
    }


FORMS = {
    "matrix": lambda P: P,
    "numpy": lambda P: P.numpy(),
    "bool": lambda P: P > 0,
    "sparse": lambda P: P.to_sparse(),
    "scipy": lambda P: scipy.sparse.csr_array(P.numpy()),
    "batch": lambda P: P[None],
    "named": lambda P: {"assignment": P.long()},
    "soft": lambda P: 0.9 * P + 0.001,
    "vector": partners,
    "vector and scores": lambda P: (partners(P), 0.5 * P.amax(1)),
    "superglue": lambda P: {"matches0": partners(P)[None], "matches1": None, "matching_scores0": P.amax(1)[None]},
    "superglue's file": lambda P: {"matches": partners(P).numpy(), "match_confidence": P.amax(1).numpy()},
    "lightglue": lightglue,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("sizes", [(4, 4, 4), (3, 3, 3), (5, 3, 4), (4, 3, 2), (3, 6, 5)])
def test_each_form_gives_the_same_matches(form, sizes):
    truth = scene(sizes)
    result = ts.synchronize({key: FORMS[form](P) for key, P in truth.items()}, sizes)
    if form != "soft":  # There, every pair of keypoints has some score.
        assert all(result.matches(*key).tolist() == P.nonzero().tolist() for key, P in truth.items())
    for key, P in truth.items():
        confidence = result.confidence[key].to_dense().squeeze(0)
        is_matched = P > 0 if confidence.ndim == 2 else P.any(1)
        assert confidence.shape == is_matched.shape and torch.equal(confidence > 0.5, is_matched)


def pairs_read(entry, sizes):
    given = read_matches({(0, 1): entry}, sizes).edges
    return [(i, j - sizes[0], score) for i, j, score in zip(*given.index.tolist(), given.weight.tolist(), strict=True)]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("entry", "sizes", "expected"),
    [
        ([[0, 1, 0.5], [1, 2, 1], [2, 0, 0.25]], (3, 3), [(0, 1, 0.5), (1, 2, 1), (2, 0, 0.25)]),
        ([[0, 1, 0], [0, 0, 1], [1, 0, 0]], (3, 3), [(0, 1, 1), (1, 2, 1), (2, 0, 1)]),
        ([[0, 1, 0.5], [1, 0, 0.5]], (2, 3), [(0, 1, 0.5), (1, 0, 0.5)]),
        ([[0, 0, 0.5]], (2, 3), [(0, 0, 0.5)]),
        ([[0, 0], [1, 1]], (2, 2), [(0, 0, 1), (1, 1, 1)]),
        ([[0, 1], [1, 0]], (2, 2), [(0, 1, 1), (1, 0, 1)]),
        ([[0.0, 0.0], [1.0, 1.0]], (2, 2), [(0, 0, 1), (1, 1, 1)]),
        ([[0, 0]], (1, 2), [(0, 0, 1)]),
        ([[1, 0]], (2, 2), [(1, 0, 1)]),
        ({"matches": [[1, 0], [0, 1]]}, (2, 2), [(1, 0, 1), (0, 1, 1)]),
    ],
)
def test_an_array_of_two_or_three_columns_is_settled_by_the_sizes_and_its_values(entry, sizes, expected):
    assert pairs_read(entry, sizes) == expected


@pytest.mark.parametrize(
    ("entry", "sizes", "cause"),
    [
        ([[0, 0, 0.9]], (1, 3), "could be a list of matches or an assignment"),
        (torch.eye(2), (2, 2), "could be a list of matches or an assignment"),
        (torch.eye(5), (4, 4), r"an assignment matrix would have shape \(4, 4\)"),
        ([0, 1, -1], (4, 4), r"must have shape \(4,\)"),
        ([0, 1, -2, 3], (4, 4), "holds -2"),
        ({"matches0": [[0, 1], [1, 0]]}, (2, 2), "a vector of partners"),
        (-torch.eye(4), (4, 4), "negative"),
    ],
)
def test_what_cannot_be_settled_is_refused(entry, sizes, cause):
    with pytest.raises(ValueError, match=cause):
        ts.synchronize({(0, 1): entry}, sizes)


def test_a_list_of_whole_numbers_that_could_be_an_assignment_keeps_its_meaning_with_a_warning():
    with pytest.warns(UserWarning, match="read as a list of index pairs"):
        assert pairs_read([[1, 0], [0, 1]], (2, 2)) == [(1, 0, 1), (0, 1, 1)]


def test_images_may_have_names(tmp_path):
    sizes = {"left.jpg": 2, "unmatched.jpg": 1, "right.jpg": 3}
    ts.save_result(ts.synchronize({("right.jpg", "left.jpg"): [[2, 0]]}, sizes), tmp_path / "result")
    result = ts.load_result(tmp_path / "result")
    assert result.matches("left.jpg", "right.jpg").tolist() == [[0, 2]] and result.images == tuple(sizes)
    assert list(result.confidence) == [("right.jpg", "left.jpg")]
    for call, cause in (
        (lambda: result.image_labels(0), "no image 0"),
        (lambda: ts.synchronize({("a", "b"): [[0, 0]]}, [1, 1]), "sizes must be a dictionary"),
        (lambda: ts.synchronize({("left.jpg", "b"): [[0, 0]]}, sizes), "sizes has no image 'b'"),
        (lambda: ts.synchronize({(0, float("inf")): [[0, 0]]}, [1, 1]), "image number"),
    ):
        with pytest.raises(ValueError, match=cause):
            call()


def test_a_layer_passes_gradients_to_every_entry_of_an_assignment():
    def matches(P):
        return ts.nn.SyncLayer(1.0, tol=1e-12)({("a", "b"): P}, {"a": 2, "b": 3}).matches["a", "b"]

    assert torch.autograd.gradcheck(matches, torch.rand(2, 3, dtype=torch.float64, requires_grad=True))


def test_lists_of_pairs_go_to_the_device_of_their_scores():
    """The meta device stands in for a GPU. Indices cannot be checked there, so that is left out."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torchsdp.runtime.checks.indices", lambda name, index, size: index)
        given = read_matches({(0, 1): [[0, 0]], (1, 2): ([[0, 0]], torch.ones(1, device="meta"))}, [1, 1, 1])
    assert given.edges.index.is_meta and given.edges.weight.is_meta


def test_large_images_get_the_weak_relaxation_unless_the_strong_one_is_asked_for(monkeypatch):
    matches, sizes = {(0, 1): [[0, 0]]}, [20, 20]
    assert solve._default_relaxation(read_matches(matches, [1000] * 20)) == "weak"
    assert solve._default_relaxation(read_matches(matches, [100] * 1000)) == "strong"
    monkeypatch.setattr(solve, "total_memory", lambda _: 1000)
    assert ts.synchronize(matches, sizes).relaxation == "weak"
    assert ts.synchronize(matches, sizes, relaxation="strong").relaxation == "strong"
