"""One training run, in one process or in each process that torchrun starts."""

import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import torch
import torch.distributed as distributed
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from tqdm import tqdm

import ppd_torch.nn
from ppd_torch.datasets import atomic_file
from ppd_torch.nn._storage import load, save
from training.drawings import drawn_scenes
from training.errors import Errors, convolve_in_bfloat16
from training.kernels import chance
from training.recordings import Recordings
from training.samples import Batch, draw_batch
from training.soap import Soap

LAYERS = {"learned": "LearnedDeblur", "unrolled": "UnrolledPPD"}
LOSS_FLOOR = 0.03  # Per unit of noise. Keeps flat patches from ruling the logarithm.
# Of the batches, by the values that are trained on. The rest obey the model of the blur.
RECORDED_SHARE = {"all": 0.38, "stored": 0.28, "light": 1.0}
PHOTOS_PER_DRAWING = 5
WARM_UP_STEPS = 60
DECAY_SHARE = 0.75  # Of the run, at its end, over which the learning rate falls to zero.


@dataclass(frozen=True)
class Recipe:
    """What must stay the same when a run is resumed."""

    model: str
    settings: dict[str, Any]
    pictures: list[str]
    hold_out: int
    batch_size: int
    patch: int
    noise: float | None
    seed: int


@dataclass
class History:
    """The loss of each step, (step, PSNR) of each validation, and the time spent on steps."""

    losses: list[float] = field(default_factory=list)
    validation: list[tuple[int, float]] = field(default_factory=list)
    seconds: float = 0.0


class Run:
    """A model with its optimiser and history, continued from `folder` if a checkpoint is there."""

    def __init__(
        self,
        recipe: Recipe,
        pictures: list[Tensor],
        folder: Path,
        device: str,
        validation: int,
        first_weights: Path | None = None,
        bfloat16: bool = False,
        values: str = "all",
    ) -> None:
        self.recipe, self.folder, self.device = recipe, folder, device
        self.rank = distributed.get_rank() if distributed.is_initialized() else 0
        self.training = [p for index, p in enumerate(pictures) if index % recipe.hold_out]
        torch.manual_seed(recipe.seed)
        self.model = getattr(ppd_torch.nn, LAYERS[recipe.model])(**recipe.settings).to(device)
        self.errors = Errors(self.model)
        self.optimizer = Soap(_parameter_groups(self.model), lr=0.0)
        self.history = History()
        held_out = pictures[:: recipe.hold_out]
        self.validation = [self._draw(held_out, 1, recipe.patch + 48) for _ in range(validation)]
        self.recordings = None
        if recipe.settings.get("design") == 2:
            self.training += drawn_scenes(self.training, len(self.training) // PHOTOS_PER_DRAWING)
            if recipe.noise is None:
                seed = recipe.seed + self.rank
                self.recordings = Recordings(self.training, recipe.patch, seed, values)
            if values == "light":
                unseen = Recordings(held_out, recipe.patch, recipe.seed, values)
                self.validation = [unseen.draw_batch(0, 1).to(device) for _ in range(validation)]
            if bfloat16:
                convolve_in_bfloat16(self.model, device)
        if (folder / "checkpoint.pt").exists():
            self._resume(load(folder / "checkpoint.pt"))
        elif first_weights is not None:
            self._start_from(first_weights)

    def train(
        self, lr: float, steps: float, seconds: float, save_every: int, pause_after: float
    ) -> None:
        """Go on until the run has had `steps` or `seconds`, or is paused or interrupted."""
        history, errors = self.history, self.errors
        if distributed.is_initialized():
            errors = DistributedDataParallel(errors)
        last = len(history.losses) + pause_after
        layout = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
        if not history.validation:
            self._save()
        before = min(1.0, max(len(history.losses) / steps, history.seconds / seconds))
        bar = tqdm(total=1.0, initial=before, bar_format=layout, miniters=0, disable=self.rank > 0)
        signals: list[bool] = []
        with bar, on_request_to_stop(lambda: signals.append(True)):
            while True:
                step, start = len(history.losses), time.monotonic()
                done = max(step / steps, history.seconds / seconds)
                done, interrupted = self._agree([done, len(signals)])
                bar.set_postfix(step=step, psnr=f"{history.validation[-1][1]:.2f}", refresh=False)
                bar.update(min(done, 1.0) - bar.n)
                if done >= 1 or interrupted or step >= last:
                    break
                rate = lr * min(1, (step + 1) / WARM_UP_STEPS) * min(1, (1 - done) / DECAY_SHARE)
                history.losses.append(self._step(errors, step, rate))
                history.seconds += time.monotonic() - start
                if (step + 1) % save_every == 0:
                    self._save()
        if history.validation[-1][0] < len(history.losses):
            self._save()

    def _step(self, errors: nn.Module, step: int, rate: float) -> float:
        # A batch depends on nothing but these three numbers, so a resumed run sees the same ones.
        torch.manual_seed(hash((self.recipe.seed, step, self.rank)) % 2**32)
        if self.recordings and chance(RECORDED_SHARE[self.recordings.values]):
            batch = self.recordings.draw_batch(step, self.recipe.batch_size).to(self.device)
            noise = batch.noise.flatten().clamp(0.005, 0.02)  # It may stand for more than noise.
        else:
            batch = self._draw(self.training, self.recipe.batch_size, self.recipe.patch)
            noise = batch.noise
        loss = (errors(batch) + LOSS_FLOOR * noise).log().mean()
        self.optimizer.zero_grad()
        loss.backward()
        if not nn.utils.clip_grad_norm_(self.model.parameters(), 1.0).isfinite():
            raise ValueError(f"the gradient of step {step} is not finite; resume with a lower --lr")
        for group in self.optimizer.param_groups:
            group["lr"] = rate
        self.optimizer.step()
        return loss.item()

    def _draw(self, pictures: list[Tensor], count: int, side: int) -> Batch:
        plain = self.recipe.model == "unrolled"
        return draw_batch(pictures, count, side, self.recipe.noise, plain).to(self.device)

    def _agree(self, values: list[float]) -> list[float]:
        """The maxima over all processes, whose clocks and signals differ."""
        if not distributed.is_initialized():
            return values
        shared = torch.tensor(values, dtype=torch.float64, device=self.device)
        distributed.all_reduce(shared, distributed.ReduceOp.MAX)
        return shared.tolist()

    def _start_from(self, path: Path) -> None:
        stored = load(path)
        if (stored["model"], stored["settings"]) != (self.recipe.model, self.recipe.settings):
            raise ValueError(
                f"{path} holds the model {stored['model']} with {stored['settings']}; "
                "give the options that match it"
            )
        self.model.load_state_dict(stored["weights"])

    def _resume(self, checkpoint: dict[str, Any]) -> None:
        for name, value in asdict(self.recipe).items():
            if checkpoint.get(name) != value:
                raise ValueError(
                    f"the run in {self.folder} was started with another choice of {name}; "
                    "repeat its options, or train into a new folder"
                )
        self.model.load_state_dict(checkpoint["weights"])
        self.optimizer.load_state_dict(checkpoint["optimizer"])
        self.history = History(**checkpoint["history"])

    def _save(self) -> None:
        with torch.no_grad():
            errors = torch.cat([self.errors(batch) for batch in self.validation])
        psnr = -10 * errors.log10().mean().item()
        self.history.validation.append((len(self.history.losses), psnr))
        if self.rank > 0:
            return
        self.folder.mkdir(parents=True, exist_ok=True)
        weights = {name: value.cpu() for name, value in self.model.state_dict().items()}
        model = {"model": self.recipe.model, "settings": self.recipe.settings, "weights": weights}
        state = {"optimizer": self.optimizer.state_dict(), "history": asdict(self.history)}
        with atomic_file(self.folder / "checkpoint.pt") as file:
            save(asdict(self.recipe) | model | state, file)
        with atomic_file(self.folder / "weights.pt") as file:
            save(model, file)
        _plot(self.history, self.folder / "loss.png")


def _parameter_groups(model: nn.Module) -> list[dict[str, Any]]:
    """The inner layers of the U-Net have many inputs, so they take smaller steps, and decay."""
    if getattr(model, "design", 1) == 1:
        return [{"params": model.parameters()}]
    inner, outer = [], []
    for name, parameter in model.named_parameters():
        is_outer = name.startswith(("settings", "prox.heads", "prox.tails"))
        (outer if is_outer else inner).append(parameter)
    return [{"params": outer}, {"params": inner, "pace": 0.35, "decay": 0.06}]


@contextmanager
def on_request_to_stop(respond: Callable[[], object]) -> Iterator[None]:
    """Call `respond` on Ctrl-C or SIGTERM instead of stopping, so that a run can save first."""
    stops = (signal.SIGINT, signal.SIGTERM)
    before = [signal.signal(stop, lambda *_: respond()) for stop in stops]
    try:
        yield
    finally:
        for stop, handler in zip(stops, before, strict=True):
            signal.signal(stop, handler)


def _plot(history: History, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    span = max(1, len(history.losses) // 50)
    ends = range(span, len(history.losses) + 1, span)
    left.plot(ends, [sum(history.losses[end - span : end]) / span for end in ends])
    left.set(xlabel="step", ylabel="training loss (log of squared error)")
    right.plot(*zip(*history.validation, strict=True), marker=".")
    right.set(xlabel="step", ylabel="validation PSNR (dB)")
    figure.savefig(path)
