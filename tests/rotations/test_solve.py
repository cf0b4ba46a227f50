import math

import numpy as np
import pytest
import torch

import torchsdp as ts


def random_rotations(count, d, generator, spread=10.0):
    skew = spread * torch.randn(count, d, d, generator=generator).double()
    return torch.matrix_exp(skew - skew.mT)


def instance(n, d, noise, seed=0):
    """A ring and some chords, with repeats, reversals and loops among them."""
    generator = torch.Generator().manual_seed(seed)
    edges = torch.cat(
        [torch.stack([torch.arange(n), torch.arange(n).roll(1)]), torch.randint(n, (2, 3 * n), generator=generator)], 1
    )
    truth = random_rotations(n, d, generator)
    relative = truth[edges[0]].mT @ truth[edges[1]] @ random_rotations(4 * n, d, generator, noise)
    return edges, relative, torch.rand(4 * n, generator=generator).double(), truth


def cost_of(rotations, edges, relative, weight):
    return float(weight @ (rotations[edges[1]] - rotations[edges[0]] @ relative).square().sum((1, 2)))


def assert_proper(result, *data):
    rotations = result.rotations
    torch.testing.assert_close(rotations @ rotations.mT, torch.eye(rotations.shape[1]).double().expand_as(rotations))
    assert (torch.linalg.det(rotations) > 0).all() and result.lower_bound <= result.cost
    assert result.cost == pytest.approx(cost_of(rotations, *data), rel=1e-12, abs=1e-20)


@pytest.mark.parametrize("d", [2, 3, 5])
@pytest.mark.parametrize("noise", [0, 0.05])
def test_the_truth_is_recovered_and_proved_optimal(d, noise):
    *data, truth = instance(50, d, noise)
    assert_proper(result := ts.synchronize_rotations(*data), *data)
    assert result.converged and result.gap <= 1e-4 and result.cost <= cost_of(truth, *data) + 1e-9
    assert (result.rotations - truth[0].T @ truth).abs().max() < 6 * noise + 1e-5


@pytest.mark.parametrize("phase", [0.3, 3.0])
def test_a_long_cycle_shares_its_total_phase_evenly(phase):
    n = 2000
    angles = torch.randn(n, generator=torch.Generator().manual_seed(0)).double()
    angles += (phase - angles.sum()) / n
    relative = torch.stack([angles.cos(), -angles.sin(), angles.sin(), angles.cos()], 1).view(n, 2, 2)
    result = ts.synchronize_rotations(torch.stack([torch.arange(n), torch.arange(n).roll(-1)]), relative)
    optimum = 8 * n * math.sin(phase / n / 2) ** 2
    assert (
        result.cost == pytest.approx(optimum, rel=1e-5)
        and optimum - 1e-4 * optimum - 2e-10 * n <= result.lower_bound <= optimum
    )


def test_heavy_noise_leaves_a_gap_but_a_local_optimum_and_a_bound_that_holds():
    edges, relative, weight, _ = instance(4, 2, 10.0, seed=2)
    result = ts.synchronize_rotations(edges, relative, weight)
    grid = torch.cartesian_prod(*[torch.linspace(0, 2 * math.pi, 50).double()] * 3)
    angles, measured = torch.nn.functional.pad(grid, (1, 0)), torch.atan2(relative[:, 1, 0], relative[:, 0, 0])
    best = float((4 * (1 - (angles[:, edges[1]] - angles[:, edges[0]] - measured).cos()) @ weight).min())
    assert result.lower_bound <= result.cost <= best
    *data, _ = instance(60, 3, 10.0)
    assert_proper(result := ts.synchronize_rotations(*data), *data)
    turns = torch.zeros(60, 3, 3, dtype=torch.float64, requires_grad=True)
    moved = result.rotations @ torch.matrix_exp(turns - turns.mT)
    (data[2] @ (moved[data[0][1]] - moved[data[0][0]] @ data[1]).square().sum((1, 2))).backward()
    assert result.converged and result.gap > 0.01 and turns.grad.abs().max() < 0.05


def test_components_are_solved_apart_and_each_starts_at_the_identity():
    parts, starts = [instance(n, 3, 0.05, seed=n)[:3] for n in (30, 2, 12, 12)], (0, 30, 33, 45)
    edges = torch.cat([part[0] + start for part, start in zip(parts, starts, strict=True)], 1)
    data = edges, *(torch.cat([part[place] for part in parts]) for place in (1, 2))
    assert_proper(result := ts.synchronize_rotations(*data, num_nodes=58), *data)
    assert result.gap <= 1e-4 and result.cost == pytest.approx(
        sum(ts.synchronize_rotations(*part).cost for part in parts)
    )
    assert (result.rotations[[*starts, 32, 57]] == torch.eye(3)).all()


def test_float32_data_mixed_weights_and_inexact_measurements(tmp_path):
    edges, relative, weight, truth = instance(200, 3, 0.02)
    relative, weight = (relative + 0.02 * torch.randn_like(relative)).float(), 10 ** (6 * weight - 3)
    result = ts.synchronize_rotations(edges.numpy(), relative, weight)
    assert result.rotations.dtype == torch.float32 and result.gap <= 1e-4
    assert result.cost == pytest.approx(cost_of(result.rotations.double(), edges, relative.double(), weight), rel=1e-4)
    assert result.cost < cost_of(truth, edges, relative.double(), weight)
    ts.save_result(result, tmp_path / "result")
    assert torch.equal(ts.load_result(tmp_path / "result").rotations, result.rotations)


def test_one_dimension_and_no_measurement_leave_no_choice():
    result = ts.synchronize_rotations([[0, 1], [1, 2]], [[[-1.0]], [[1.0]]])
    assert result.rotations.flatten().tolist() == [1, 1, 1] and result.cost == result.lower_bound == 4
    assert ts.synchronize_rotations(torch.zeros(2, 0), torch.zeros(0, 3, 3), num_nodes=2).rotations.shape == (2, 3, 3)


def test_a_run_cut_short_still_gives_rotations_and_a_true_bound():
    *data, _ = instance(300, 3, 0.1)
    with pytest.warns(ts.ConvergenceWarning, match="time_limit"):
        assert_proper(result := ts.synchronize_rotations(*data, time_limit=0), *data)
    assert result.lower_bound <= ts.synchronize_rotations(*data).cost


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([[0], [1]], np.eye(2)), r"shape \(edges, d, d\)"),
        (([[0, 1]], [np.eye(2)]), r"shape \(2, 1\)"),
        (([[0], [-1]], [np.eye(2)]), "holds -1"),
        (([[0.5], [1]], [np.eye(2)]), "integers"),
        (([[0], [1]], [np.eye(2) * np.nan]), "NaN"),
        (([[0], [1]], [np.eye(2)], [-1.0]), "negative"),
        (([[0], [1]], [np.eye(2)], [1.0, 2.0]), "each of 1 edges"),
    ],
)
def test_bad_input_is_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        ts.synchronize_rotations(*arguments)
