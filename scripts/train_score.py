"""Train the network of the local score, on photographs and drawings with simulated blur.

It learns to pick the true kernel of a window from a bank of about 1,000. The chance of drawing each
is added to its score, so the network itself gives a likelihood, which holds for any other bank.
It also learns whether that kernel acted on light or on the stored values.
"""

import time

import torch
from blind.options import start_training
from blind.photographs import Scenes, photo_paths
from blind.windows import SIDE, Bank, labelled
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy
from torch.utils.data import default_collate
from training.soap import Soap

from ppd_torch.core.allocation import keep_freed_memory
from ppd_torch.datasets import atomic_file
from ppd_torch.estimate.blur._score import FORMAT, WEIGHTS, WINDOW, ScoreNetwork, signatures

BATCH = 64
FRESH, KEPT = 7, 40_000  # Simulating costs more than learning, so each picture is used again.


def turned(planes: Tensor, way: int) -> Tensor:
    """Mirrored, transposed, both or neither."""
    planes = planes.flip(-1) if way % 2 else planes
    return planes.mT if way // 2 else planes


def windows_of(pictures: Tensor, way: int) -> Tensor:
    """A window of each uint8 picture. A half turn does not change a kernel's signature."""
    corners = torch.randint(SIDE - WINDOW + 1, (len(pictures), 2)).tolist()
    windows = [
        p[r : r + WINDOW, c : c + WINDOW] for p, (r, c) in zip(pictures, corners, strict=True)
    ]
    return (
        turned(torch.stack([w.flip(0, 1) if n % 2 else w for n, w in enumerate(windows)]), way)
        / 255
    )


def main() -> None:
    args = start_training(__doc__.splitlines()[0], 0.003, WEIGHTS)
    keep_freed_memory()
    network, scenes, bank = ScoreNetwork(), Scenes(photo_paths(args.photos, held_out=False)), Bank()
    if args.start_from:
        network.load_state_dict(torch.load(args.start_from, weights_only=True)["weights"])
    known = [signatures(list(turned(bank.kernels, way))) for way in range(4)]
    optimizer = Soap(network.parameters(), lr=args.lr, period=40)
    pictures = [labelled(scenes, bank) for _ in range(min(2 * args.steps, 4000))]
    losses = []
    for step in range(1, args.steps + 1):
        optimizer.param_groups[0]["lr"] = args.lr * min(step / 50, 1, 1.5 * (1 - step / args.steps))
        pictures = pictures[-KEPT:] + [labelled(scenes, bank) for _ in range(FRESH)]
        picks = torch.randint(len(pictures), (BATCH,)).tolist()
        pixels, labels, is_light = default_collate([pictures[pick] for pick in picks])
        rows = network(windows_of(pixels, step % 4))
        of_kernel = cross_entropy(rows[:, :-1] @ known[step % 4].T + bank.chances.log(), labels)
        of_light = binary_cross_entropy_with_logits(rows[:, -1], is_light.float(), labels.sign())
        loss = of_kernel + 2 * of_light
        optimizer.zero_grad()
        loss.backward()
        if torch.nn.utils.clip_grad_norm_(network.parameters(), 2.0).isfinite():
            optimizer.step()
        losses.append([of_kernel.item(), of_light.item()])
        if step % 200 == 0 or step == args.steps:
            means = (f"{own:.3f}" for own in torch.tensor(losses[-200:]).mean(0))
            print(f"step {step}, {time.process_time():.0f} s, losses", *means, flush=True)
            with atomic_file(args.out) as file:
                torch.save({"format": FORMAT, "weights": network.state_dict()}, file)


if __name__ == "__main__":
    main()
