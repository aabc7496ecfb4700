"""The device to solve on, and copies to and from it that overlap the solve."""

import os
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ppd_torch.cli._console import UsageError


def choose_device(name: str) -> torch.device:
    """Under torchrun, "auto" and "cuda" give each process of a machine its own GPU."""
    gpus = torch.cuda.device_count() if name != "cpu" and torch.cuda.is_available() else 0
    if name == "auto":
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
    torch.cuda.set_device(int(index))
    return torch.device(kind, int(index))


def is_out_of_memory(error: BaseException) -> bool:
    """Only torch's CUDA allocator has a type for this; cuFFT, MPS and the CPU have words."""
    phrases = ("out of memory", "can't allocate memory", "not enough memory", "ALLOC_FAILED")
    if isinstance(error, MemoryError | torch.cuda.OutOfMemoryError):
        return True
    return isinstance(error, RuntimeError) and any(phrase in str(error) for phrase in phrases)


class Transfers:
    """Starts a copy, and returns a function that gives its result."""

    def __init__(self, device: torch.device) -> None:
        self.device = device

    def send(self, array: np.ndarray) -> Callable[[], Tensor]:
        return lambda: torch.from_numpy(array).to(self.device)

    def fetch(self, tensor: Tensor) -> Callable[[], np.ndarray]:
        return tensor.cpu().numpy

    def free_bytes(self) -> int | None:
        """The memory that the device has apart from the host's."""
        return None

    def release(self) -> None:
        """Give cached memory back after running out."""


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
        torch.cuda.empty_cache()


def transfers_for(device: torch.device) -> Transfers:
    return CudaTransfers(device) if device.type == "cuda" else Transfers(device)
