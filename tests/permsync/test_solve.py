import itertools
import math

import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import torchsdp as ts
from torchsdp.permsync.recovery import pair_scores

SAME = [[0, 0], [1, 1], [2, 2]]


def same_partition(labels, truth):
    return torch.equal(labels[:, None] == labels, truth[:, None] == truth)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("size", range(1, 6))
def test_recovery_is_exact_in_the_papers_settings(size, seed):
    strong = ts.sync_instance(20 * size, 10, registry=10 * size, corruption=0.15, seed=seed)
    weak = ts.sync_instance(100, 10 * size, corruption=0.1, seed=seed)
    for relaxation, (matches, sizes, truth) in (("strong", strong), ("weak", weak)):
        result = ts.synchronize(matches, sizes, relaxation=relaxation, seed=seed)
        assert same_partition(result.labels, truth) and result.registry_size == len(truth.unique())


@pytest.mark.parametrize("relaxation", ["strong", "weak"])
def test_the_smallest_cases(relaxation):
    assert ts.synchronize(torch.eye(3), [3], relaxation=relaxation).labels.tolist() == [0, 1, 2]
    assert ts.synchronize({}, [2, 0, 1], relaxation=relaxation).labels.tolist() == [0, 1, 2]
    assert ts.synchronize({(0, 1): [[0, 2], [2, 1]]}, [3, 4], relaxation=relaxation).matches(0, 1).tolist() == [
        [0, 2],
        [2, 1],
    ]
    swapped = ts.synchronize(
        {(0, 1): SAME, (1, 2): SAME, (0, 2): [[0, 1], [1, 0], [2, 2]]}, [3, 3, 3], relaxation=relaxation
    )
    first, second, across = (dict(swapped.matches(*pair).tolist()) for pair in ((0, 1), (1, 2), (0, 2)))
    assert {a: second[b] for a, b in first.items()} == across and swapped.registry_size == 3


@pytest.mark.parametrize(("images", "neighbours", "corruption"), [(300, 2, 0), (200, 8, 0.1), (3, None, 0)])
def test_the_default_beta_serves_sparse_view_graphs(images, neighbours, corruption):
    matches, sizes, truth = ts.sync_instance(images, 6, neighbours=neighbours, corruption=corruption)
    assert same_partition(ts.synchronize(matches, sizes).labels, truth)


def test_short_tracks_survive_beside_long_ones():
    matches = dict.fromkeys(itertools.combinations(range(60), 2), SAME)
    matches[0, 1] = [*SAME, [3, 3]]
    result = ts.synchronize(matches, [5, 4] + [3] * 58)
    assert result.matches(0, 1).tolist() == matches[0, 1] and result.registry_size == 5


def test_confidence_tells_right_matches_from_wrong_ones_at_any_scale_of_score():
    matches, sizes, truth = ts.sync_instance(20, 8, corruption=0.25)
    is_right = truth[matches.indices()[0]] == truth[matches.indices()[1]]
    for scale in (1e-6, 1, 1e6):
        confidence = ts.synchronize(matches * scale, sizes).confidence
        assert torch.equal(confidence.indices(), matches.indices())
        assert 0 <= confidence.values()[~is_right].max() < 0.5 < confidence.values()[is_right].min() <= 1


def test_the_forms_that_matchers_give():
    pairs, scores = np.array([[0, 1], [1, 0]]), np.array([0.9, 0.8])
    forms = [
        pairs,
        pairs.tolist(),
        ((0, 1), (1, 0)),
        (pairs, scores),
        {"matches": torch.tensor(pairs), "scores": torch.tensor(scores)},
        np.column_stack([pairs, scores]),
        tuple(pairs.T),
    ]
    for form in forms:
        result = ts.synchronize({(1, 0): form, (0, 2): []}, [2, 2, 1])
        assert result.labels.tolist() == [0, 1, 1, 0, 2]
        assert [len(values) for values in result.confidence.values()] == [2, 0]


@pytest.mark.parametrize(
    "entry",
    [
        [[0, 3]],
        [[-1, 0]],
        [[0.5, 1]],
        [0, 1, 2, 0],
        ([[0, 1]], [1.0, 2.0]),
        ([[0, 1]], [math.nan]),
        ([[0, 1]], [-1.0]),
        {"pairs": []},
        None,
    ],
)
def test_malformed_matches_name_their_pair(entry):
    with pytest.raises(ValueError, match=r"\(1, 2\)"):
        ts.synchronize({(0, 1): SAME, (1, 2): entry}, [3, 3, 3])


def test_other_bad_input_is_named():
    for matches, sizes, cause in (
        ({(0, 5): SAME}, [3, 3], r"\(0, 5\)"),
        ({(1, 1): [[0, 1]]}, [3, 3], r"\(1, 1\)"),
        (torch.eye(5), [3, 3], "6×6"),
        (torch.eye(2), [3, -1], "sizes"),
    ):
        with pytest.raises(ValueError, match=cause):
            ts.synchronize(matches, sizes)


def test_pair_scores_count_pairs():
    assert pair_scores(torch.tensor([0, 0, 0, 1]), torch.tensor([5, 5, 7, 7])) == (1 / 3, 1 / 2)


def cmu_house(shared, frames, seed):
    random = np.random.default_rng(seed)
    files = random.permutation(sorted((shared / "cmu_house").glob("*.scf"))[frames])
    truth = [random.permutation(30) for _ in files]
    features = [np.loadtxt(file)[order] for file, order in zip(files, truth, strict=True)]
    matches = {
        (i, j): linear_sum_assignment(cdist(features[i], features[j]))
        for i, j in itertools.combinations(range(len(files)), 2)
    }
    assert np.mean([truth[i][a] == truth[j][b] for (i, j), (a, b) in matches.items()]) < 0.88
    return (
        matches,
        torch.tensor(np.array(truth)),
        ts.synchronize(matches, [30] * len(files), seed=seed).labels.view(-1, 30),
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("frames", [np.s_[:], np.s_[::2], np.s_[::3], np.s_[2::3], np.s_[::4]], ids=str)
def test_cmu_house_in_any_order(shared, frames, seed):
    _, truth, labels = cmu_house(shared, frames, seed)
    assert min(pair_scores(labels.flatten(), truth.flatten())) >= 0.98


def test_where_cmu_house_falls_short_the_input_favours_the_wrong_labels(shared):
    matches, truth, labels = cmu_house(shared, np.s_[1::3], 0)
    ours, true = (
        sum(int((each[i][a] == each[j][b]).sum()) for (i, j), (a, b) in matches.items()) for each in (labels, truth)
    )
    assert ours > true and min(pair_scores(labels.flatten(), truth.flatten())) >= 0.96


@pytest.mark.parametrize(
    ("keypoints", "probes", "status"), [(64, None, "noise_floor"), (4, None, "converged"), (4, 4096, "converged")]
)
def test_converged_means_a_small_feasibility_error_on_the_sampled_path_too(keypoints, probes, status):
    matches, sizes, truth = ts.sync_instance(12, keypoints, corruption=0.1)
    result = ts.synchronize(matches, sizes, probes=probes)
    assert result.status == status and result.converged == (result.feasibility <= 0.05)
    assert same_partition(result.labels, truth)


@pytest.mark.parametrize("entry", [np.array([[0, 1, 2], [1, 2, 0]]), ([0, 1], [2, 0])])
def test_two_rows_that_could_be_rows_and_columns_warn(entry):
    with pytest.warns(UserWarning, match="one to a row"):
        assert len(ts.synchronize({(0, 1): entry}, [3, 3]).confidence[0, 1]) == 2
