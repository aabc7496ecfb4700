"""The device to solve on, and copies to and from it that overlap the solve."""

import os
import re
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ppd_torch.cli._console import UsageError, say
from ppd_torch.core.precision import device_for

_UNSUPPORTED = ("no kernel image", "invalid device function", "not compatible with")
# Only torch's CUDA allocator has an exception type for this. The others raise a RuntimeError with
# one of these phrases. cuFFT calls it an internal error when it has no room for a plan.
_OUT_OF_MEMORY = (
    *("out of memory", "can't allocate memory", "not enough memory"),
    *("ALLOC_FAILED", "CUFFT_INTERNAL_ERROR"),
)


def choose_device(name: str) -> torch.device:
    """The device of --device. Under torchrun, each process of a machine gets its own GPU."""
    gpus = torch.cuda.device_count() if name != "cpu" and torch.cuda.is_available() else 0
    is_automatic = name == "auto"
    if is_automatic:
        name = "cuda" if gpus else "cpu"
    if name == "cuda" and gpus:
        name = f"cuda:{int(os.environ.get('LOCAL_RANK', 0)) % gpus}"
    kind, _, index = name.partition(":")
    if kind == "cuda" and int(index or 0) >= gpus:
        raise UsageError(f"--device {name}: PyTorch finds {gpus} CUDA devices; use --device auto")
    if kind == "mps" and not torch.backends.mps.is_available():
        raise UsageError("--device mps: PyTorch finds no Apple GPU; use --device auto")
    if kind != "cuda":
        return torch.device(kind)
    device = torch.device(kind, int(index))
    if _runs_on(device):
        return device
    cause = f"this build of PyTorch has no code for the GPU {name}"
    if not is_automatic:
        raise UsageError(f"--device: {cause}; install one that has, or use --device cpu")
    say(f"note: {cause}, so the CPU is used")
    return torch.device("cpu")


def _runs_on(gpu: torch.device) -> bool:
    """Make a GPU the current one, and tell whether PyTorch was compiled for its generation.

    PyTorch counts a GPU that is too old as available, and fails only when it first computes.
    """
    try:
        torch.cuda.set_device(gpu.index)
        built = [
            int(re.sub(r"\D", "", name)) for name in torch.cuda.get_arch_list() if "sm_" in name
        ]
        major, minor = torch.cuda.get_device_capability(gpu)
        if built and 10 * major + minor < min(built):
            return False
        torch.ones(1, device=gpu).add(1).item()
    except (RuntimeError, AssertionError) as error:
        # Any other trouble, such as a lack of memory, is dealt with when an image meets it.
        return not any(phrase in str(error) for phrase in _UNSUPPORTED)
    return True


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, MemoryError | torch.cuda.OutOfMemoryError):
        return True
    return isinstance(error, RuntimeError) and any(
        phrase in str(error) for phrase in _OUT_OF_MEMORY
    )


class Transfers:
    """Copies arrays to a device and back.

    `send` and `fetch` may only start the copy. They return a function that gives its result.
    """

    def __init__(self, device: torch.device) -> None:
        self.device = device

    def send(self, array: np.ndarray) -> Callable[[], Tensor]:
        return lambda: placed(array, self.device)

    def fetch(self, tensor: Tensor) -> Callable[[], np.ndarray]:
        return tensor.cpu().numpy

    def free_bytes(self) -> int | None:
        """The device's free memory, or None if it shares that of the host."""
        return None

    def release(self) -> None:
        """Free what the device has cached, after it has run out of memory."""


class CudaTransfers(Transfers):
    """Copies run between pinned memory and the GPU, on one stream for each direction."""

    def __init__(self, device: torch.device) -> None:
        super().__init__(device)
        self._up, self._down = torch.cuda.Stream(device), torch.cuda.Stream(device)

    def send(self, array: np.ndarray) -> Callable[[], Tensor]:
        try:
            with torch.cuda.stream(self._up):
                tensor = torch.from_numpy(array).pin_memory().to(self.device, non_blocking=True)
        except RuntimeError as error:
            if not is_out_of_memory(error):
                raise
            return super().send(array)  # There may be room when its turn comes.
        arrived = self._up.record_event()

        def receive() -> Tensor:
            solving = torch.cuda.current_stream(self.device)
            solving.wait_event(arrived)
            tensor.record_stream(solving)
            return tensor

        return receive

    def fetch(self, tensor: Tensor) -> Callable[[], np.ndarray]:
        self._down.wait_stream(torch.cuda.current_stream(self.device))
        with torch.cuda.stream(self._down):
            host = tensor.to("cpu", non_blocking=True)  # Such a copy lands in pinned memory.
        tensor.record_stream(self._down)
        arrived = self._down.record_event()

        def receive() -> np.ndarray:
            arrived.synchronize()
            return host.numpy()

        return receive

    def free_bytes(self) -> int:
        return torch.cuda.mem_get_info(self.device)[0]

    def release(self) -> None:
        # cuFFT keeps its plans outside torch's allocator, so emptying that does not free them.
        torch.backends.cuda.cufft_plan_cache[self.device.index].clear()
        torch.cuda.empty_cache()


def transfers_for(device: torch.device) -> Transfers:
    return CudaTransfers(device) if device.type == "cuda" else Transfers(device)


def placed(array: np.ndarray, device: torch.device | str) -> Tensor:
    """The array on the device, unless that lacks its type."""
    tensor = torch.from_numpy(array)
    return tensor.to(device_for(tensor.dtype, torch.device(device)))
