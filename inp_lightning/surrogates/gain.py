"""What simulating some candidates would teach a surrogate. Acquisitions search over these values."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from inp_lightning.surrogates.inputs import Inputs


class BatchGain(ABC):
    """The worth of any batch drawn from a fixed list of candidates, built once per round."""

    candidate_count: int
    weighs_replicates: bool = False
    """Whether a scenario that has already run is valued as one more replicate of it."""

    @abstractmethod
    def joint(self, groups: Tensor) -> Tensor:
        """Map (group, member) candidate indices to the (group,) gain of simulating each whole group."""

    def added_to(self, chosen: Sequence[int]) -> Tensor:
        """(candidate,) scores that rank each candidate as the next member of the batch `chosen`."""
        candidates = torch.arange(self.candidate_count)[:, None]
        batch = torch.tensor(chosen, dtype=torch.long).expand(self.candidate_count, -1)
        return self.joint(torch.cat([batch, candidates], dim=1))

    def of_batch(self, batch: Inputs) -> Tensor | None:
        """The joint gain of any scenarios, differentiable in them. None where only candidates can be scored."""
        return None


class WeightedGain(BatchGain):
    """A weighted sum of the gains in independent latents."""

    def __init__(self, parts: Sequence[tuple[float, BatchGain]]) -> None:
        self.parts, self.candidate_count = parts, parts[0][1].candidate_count
        self.weighs_replicates = all(gain.weighs_replicates for _, gain in parts)

    def joint(self, groups: Tensor) -> Tensor:
        return torch.stack([weight * gain.joint(groups) for weight, gain in self.parts]).sum(0)

    def added_to(self, chosen: Sequence[int]) -> Tensor:
        return torch.stack([weight * gain.added_to(chosen) for weight, gain in self.parts]).sum(0)

    def of_batch(self, batch: Inputs) -> Tensor | None:
        terms = []
        for weight, gain in self.parts:
            if (term := gain.of_batch(batch)) is None:
                return None
            terms.append(weight * term)
        return torch.stack(terms).sum()
