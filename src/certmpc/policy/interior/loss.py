"""The loss of the network that starts the interior-point method."""

import numpy as np
import torch
from torch import Tensor

from certmpc.policy.interior.start import Distances
from certmpc.policy.losses import as_tensor

_REACH = 4.0  # units: a slack counts up to here, since an iteration soon removes the multiplier of a far side
_MISFIT_WEIGHT = 50.0  # so that, at the trainer's usual weight, the misfit counts as much as the gap


class StartGap:
    """The duality gap that the start leaves, as far as each row alone tells it.

    Against the exact solution, a side adds its slack times the exact multiplier, its multiplier times the exact
    slack, and half the square of its multiplier's error. The misfit counts a slack's error too, the less the
    further off the limit is.
    """

    def __init__(self, distances: Distances) -> None:
        self.before, self.exact, self.signs = map(
            torch.from_numpy, (distances.before, distances.exact, distances.signs)
        )
        self.square_unit = as_tensor(distances.unit**2)
        self.scale, self.shift = np.ones(len(self.signs)), np.zeros(len(self.signs))

    def __call__(self, outputs: Tensor, batch: Tensor) -> tuple[Tensor, Tensor]:
        start, exact = self.before[batch] - outputs @ self.signs, self.exact[batch]
        crossed = (-start * exact.clamp(max=_REACH)).relu()
        gap = (crossed + 0.5 * (start.clamp(max=0.0) - exact.clamp(max=0.0)) ** 2).sum(dim=(1, 2))
        errors = (start - exact) / (1.0 + torch.minimum(start.detach(), exact).relu())
        return gap * self.square_unit[batch], _MISFIT_WEIGHT * (errors.square().mean(dim=(1, 2)) + 0.01).log()
