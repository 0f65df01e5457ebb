"""What real cameras do to an image and renderers do not, by kornia on the training device."""

import torch
from jaxtyping import Float
from kornia import enhance, filters
from torch import Tensor

from lightning_fit.geometry.precision import full_precision

Images = Float[Tensor, "batch 3 height width"]

_DEFOCUSED, _NOISY = 0.2, 0.25


def augment(images: Images, shaken: float) -> Images:
    """Colour changes for all; gamma, defocus and noise for some; motion blur for the share `shaken`.

    A batch is in random order, so each costly effect takes a run of it, and the others pay nothing.
    """

    def uniform(low: float, high: float, *shape: int) -> Tensor:
        return low + (high - low) * torch.rand(shape, device=images.device)

    count = len(images)
    with full_precision(images):
        images = enhance.adjust_saturation_with_gray_subtraction(images, uniform(0.3, 1.4, count))
        images[1::3] = enhance.adjust_gamma(images[1::3], uniform(-0.45, 0.45, len(images[1::3])).exp())
        gain = uniform(0.55, 1.15, count, 1, 1, 1) * uniform(0.9, 1.1, count, 3, 1, 1)
        images = torch.addcmul(uniform(-0.06, 0.12, count, 1, 1, 1), images, gain)
        if defocused := round(_DEFOCUSED * count):
            sigma = uniform(0.4, 1.3, defocused, 1).expand(-1, 2)
            images[:defocused] = filters.gaussian_blur2d(images[:defocused], 5, sigma)
        if moving := round(shaken * count):
            angle, direction = uniform(0, 180, moving), uniform(-1, 1, moving)
            images[-moving:] = filters.motion_blur(images[-moving:], 5, angle, direction, "replicate")
        noisy = images[:: round(1 / _NOISY)]
        noisy += uniform(0, 0.05, len(noisy), 1, 1, 1) * torch.randn(images.shape[1:], device=images.device)
        return images.clamp_(0, 1)
