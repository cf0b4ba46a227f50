"""The paper's transport instances: pairs of square images, with the distance between pixels as the cost."""

import torch
from torch import Tensor


def pixel_cost(side: int) -> Tensor:
    """Euclidean distances, scaled to a largest value of 10."""
    points = torch.cartesian_prod(*[torch.arange(side, dtype=torch.float64)] * 2)
    distances = torch.cdist(points, points, compute_mode="donot_use_mm_for_euclid_dist")
    return 10 * distances / distances.max()


def synthetic_marginal(side: int, generator: torch.Generator) -> Tensor:
    """Uniform on [0, 1], and on [0, 10] in a randomly placed square that covers half of the image."""
    image = torch.rand(side, side, generator=generator, dtype=torch.float64)
    inner = round(side / 2**0.5)
    top, left = torch.randint(side - inner + 1, (2,), generator=generator).tolist()
    image[top : top + inner, left : left + inner] *= 10
    return image.flatten() / image.sum()


def digit_marginal(pixels: Tensor, side: int) -> Tensor:
    """A byte image scaled to [0, 1], resized, and with 0.01 added to every pixel."""
    image = torch.nn.functional.interpolate(pixels[None, None].double() / 255, side, mode="bilinear", antialias=True)
    image += 0.01
    return image.flatten() / image.sum()
