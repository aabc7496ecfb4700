"""Train the learned prior or an UnrolledPPD on a folder of pictures.

    python scripts/train.py photos runs/prior --minutes 120
    python scripts/train.py data/sipi runs/unrolled --sipi --model unrolled --steps 500
    torchrun --standalone --nproc-per-node 2 scripts/train.py photos runs/prior --steps 20000

OUT receives checkpoint.pt, weights.pt and loss.png. The same command continues a run that was
paused, interrupted or killed; its length and learning rate may be changed on the way.
"""

import argparse
import math
import os
import sys
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

import torch
import torch.distributed as distributed
from training.run import LAYERS, RECORDED_SHARE, Recipe, Run

from ppd_torch.datasets import SIPI, ImageFiles
from ppd_torch.nn._storage import load


def above(floor: int, kind: type = int) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not floor < kind(text) < math.inf:
            raise argparse.ArgumentTypeError(f"must be above {floor}, not {text}")
        return kind(text)

    return number


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("data", type=Path, metavar="DATA", help="a folder of sharp pictures")
    add("out", type=Path, metavar="OUT", help="the folder of this run")
    add("--sipi", action="store_true", help="DATA holds, or is to receive, SIPI's misc volume")
    add("--model", choices=LAYERS, default="learned")
    add("--stages", type=above(0), help="default: 5 for learned, 10 for unrolled")
    add("--width", type=above(0), default=32, help="learned: features at half resolution (32)")
    add(
        "--design", type=int, choices=[1, 2], help="learned: that of the weights it continues, or 2"
    )
    add("--bfloat16", action="store_true", help="design 2: quicker, if the hardware has this type")
    add(
        "--values",
        choices=RECORDED_SHARE,
        default="all",
        help="design 2: train only on images restored as stored, or only on those in linear light",
    )
    add("--start-from", type=Path, metavar="WEIGHTS", help="a weights.pt of the same model")
    add("--variant", choices=["main", "a", "b"], default="main", help="unrolled: the iteration")
    length = parser.add_mutually_exclusive_group(required=True).add_argument
    length("--steps", type=above(0), default=math.inf, help="the length of the whole run")
    length("--minutes", type=above(0, float), default=math.inf, help="the same, by the clock")
    add("--pause-after", type=above(0), default=math.inf, metavar="STEPS", help="stop early")
    add("--lr", type=above(0, float), help="default: 0.003 for learned, 0.03 for unrolled")
    add("--batch-size", type=above(0), default=4, help="patches per step and process (4)")
    add("--patch", type=above(39), default=80, help="side of a patch with its border (80)")
    add("--noise", type=above(0, float), help="one noise level, instead of 0.0015 to 0.12")
    add("--hold-out", type=above(1), default=25, metavar="N", help="validate on 1 picture in N")
    add("--validation", type=above(0), default=32, metavar="PATCHES", help="from those (32)")
    add("--save-every", type=above(0), default=250, metavar="STEPS", help="and validate (250)")
    add("--seed", type=int, default=0)
    add("--device", choices=["cpu", "cuda"], default="cuda" if torch.cuda.is_available() else "cpu")
    return parser.parse_args()


def open_pictures(folder: Path, sipi: bool) -> ImageFiles:
    if not sipi:
        return ImageFiles(folder, mode="rgb")
    if distributed.is_initialized():  # One process downloads while the others wait.
        if distributed.get_rank() == 0:
            SIPI(folder, download=True)
        distributed.barrier()
    return SIPI(folder, mode="rgb", download=True)


def stored_design(*paths: Path | None) -> int:
    """The design in the first of these files that exists, or the present one."""
    for path in paths:
        if path is not None and path.exists():
            return load(path).get("settings", {}).get("design", 1)
    return 2


def train(args: argparse.Namespace) -> None:
    files = open_pictures(args.data, args.sipi)
    if len(files) < 2:
        raise ValueError(f"{args.data} needs two pictures at least: one is kept for validation")
    if args.model == "learned":
        settings, lr = {"stages": args.stages or 5, "width": args.width}, args.lr or 0.003
        if (args.design or stored_design(args.out / "checkpoint.pt", args.start_from)) == 2:
            settings["design"] = 2
    else:
        settings, lr = {"iterations": args.stages or 10, "variant": args.variant}, args.lr or 0.03
    if args.values != "all" and (settings.get("design") != 2 or args.noise):
        raise ValueError("--values needs the learned prior of design 2, and no --noise")
    names = [path.name for path in files.paths]
    recipe = Recipe(
        args.model,
        settings,
        names,
        args.hold_out,
        args.batch_size,
        args.patch,
        args.noise,
        args.seed,
    )
    pictures = [files[index] for index in range(len(files))]
    choices = args.validation, args.start_from, args.bfloat16, args.values
    run = Run(recipe, pictures, args.out, args.device, *choices)
    run.train(lr, args.steps, 60 * args.minutes, args.save_every, args.pause_after)
    if run.rank == 0:
        step, psnr = run.history.validation[-1]
        print(f"step {step}: {psnr:.2f} dB on the validation patches; saved in {args.out}")


def main() -> None:
    args = parse_arguments()
    if find_spec("matplotlib") is None:
        sys.exit('error: the loss plot needs matplotlib; run: pip install "ppd-torch[plot]"')
    torch.set_flush_denormal(True)  # The tails of Gaussians would slow a CPU down.
    if "RANK" in os.environ:
        if args.device == "cuda":
            torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
        distributed.init_process_group("nccl" if args.device == "cuda" else "gloo")
    try:
        train(args)
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")
    finally:
        if distributed.is_initialized():
            distributed.destroy_process_group()


if __name__ == "__main__":
    main()
