"""One optimisation step: Muon on the hidden convolutions, Adam on the rest, and a running average."""

import copy
from typing import Any

import torch
from torch import Tensor

from pnp.networks.unet import Block, UNet


def _as_matrix(weight: Tensor) -> Tensor:
    """A view of a channels-last convolution weight, since Muon takes matrices only."""
    return weight.permute(0, 2, 3, 1).reshape(len(weight), -1)


class Optimiser:
    def __init__(self, network: UNet, rate: float) -> None:
        self.network = network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.average = copy.deepcopy(network).requires_grad_(False)
        self.rate, self.steps = rate, 0
        named = dict(network.named_parameters())
        self.hidden = [named.pop(n) for n, p in list(named.items()) if p.ndim == 4 and n[:4] not in ("head", "tail")]
        self.matrices = [_as_matrix(weight.detach()) for weight in self.hidden]
        self.muon = torch.optim.Muon(self.matrices, weight_decay=0.05, adjust_lr_fn="match_rms_adamw", ns_steps=4)
        self.adam = torch.optim.Adam(named.values(), betas=(0.9, 0.99), fused=True)

    def step(self, loss: Tensor, progress: float) -> None:
        """Descend on `loss`; `progress` runs from 0 to 1 over the training."""
        self.steps += 1
        for group in self.muon.param_groups + self.adam.param_groups:
            group["lr"] = self.rate * min(1, self.steps / 100) * max(min(1, (1 - progress) / 0.85), 0.005)
        self.network.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1.0, error_if_nonfinite=True, foreach=True)
        for matrix, weight in zip(self.matrices, self.hidden, strict=True):
            assert weight.grad is not None
            matrix.grad = _as_matrix(weight.grad)
        self.muon.step()
        self.adam.step()
        if self.steps % 4 == 0:
            for mean, weight in zip(self.average.parameters(), self.network.parameters(), strict=True):
                mean.lerp_(weight.detach(), min(1, max(0.008, 100 / self.steps)))

    @torch.no_grad()
    def revive(self, noisy: Tensor, sigma: Tensor) -> None:
        """Bring back the ReLUs that hardly ever fire, with almost no say at first. Left alone, whole blocks die."""

        def check(block: Block, inputs: tuple[Tensor]) -> None:
            levels = block.first(inputs[0]).transpose(0, 1).flatten(1).float()
            dead = (levels > 0).float().mean(1) < 0.003
            block.first.bias.sub_(levels.quantile(0.8, 1) * dead)  # type: ignore[union-attr]
            block.second.weight[:, dead] *= 0.02

        hooks = [block.register_forward_pre_hook(check) for block in self.network.modules() if isinstance(block, Block)]
        self.network(noisy, sigma)
        for hook in hooks:
            hook.remove()

    def _parts(self) -> dict[str, Any]:
        return {"network": self.network, "average": self.average, "muon": self.muon, "adam": self.adam}

    def state_dict(self) -> dict[str, Any]:
        return {"steps": self.steps} | {name: part.state_dict() for name, part in self._parts().items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.steps = state["steps"]
        for name, part in self._parts().items():
            part.load_state_dict(state[name])
