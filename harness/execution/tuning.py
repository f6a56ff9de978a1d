"""Sets up a process for training, and measures it."""

import ctypes
import platform
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any

import psutil
import torch

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_LATE_IMPORTS = {"autograd": "torch.fx.experimental.symbolic_shapes", "optim": "torch._dynamo"}


def tune_process() -> None:
    """One thread, no denormal numbers, and an allocator that keeps the memory it has had."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    if libc := _glibc():
        # Otherwise every large temporary tensor is mapped afresh, and faulted in page by page.
        libc.mallopt(_M_TRIM_THRESHOLD, 1 << 30)
        if not libc.mallopt(_M_MMAP_THRESHOLD, 1 << 30):
            libc.mallopt(_M_MMAP_THRESHOLD, 1 << 25)  # The most that older versions accept.


def start_afresh(device: str) -> None:
    """Undo what an earlier piece of work may have left in this process."""
    tune_process()
    torch.set_default_dtype(torch.float32)
    torch.set_grad_enabled(True)
    if device != "cpu":
        torch.cuda.set_device(device)
        torch.cuda.empty_cache()
        torch.cuda.reset_peak_memory_stats(device)
    if libc := _glibc():
        libc.malloc_trim(0)
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.


def warm_up(is_used: Callable[[str], bool]) -> None:
    """Import what torch would at first use, so that a worker's first run is not charged for it."""
    for name, module in _LATE_IMPORTS.items():
        if is_used(name):
            with suppress(ImportError):
                import_module(module)


def peak_memory(device: str) -> int:
    """The most bytes held on `device` since `start_afresh`. Outside Linux, those held now."""
    if device != "cpu":
        return torch.cuda.max_memory_allocated(device)
    peak = _line_of("/proc/self/status", "VmHWM")
    return int(peak.split()[0]) * 1024 if peak else psutil.Process().memory_info().rss


@cache
def environment(device: str) -> dict[str, Any]:
    """This process's share of `Record.provenance`."""
    gpu = torch.cuda.get_device_name(device) if device != "cpu" else None
    system = f"{platform.system()} {platform.machine()}"
    return {
        "versions": {name: version(name) for name in ("fbsde-bench", "numpy", "scipy")}
        | {"torch": str(torch.__version__)},
        "python": platform.python_version(),
        "machine": ", ".join(filter(None, [gpu, processor(), system])),
        "threads": torch.get_num_threads(),
    }


def processor(cpuinfo: str = "/proc/cpuinfo") -> str:
    """Its name and model. Virtual machines give processors of many generations one name."""
    name = _line_of(cpuinfo, "model name") or platform.processor()
    family, model = _line_of(cpuinfo, "cpu family"), _line_of(cpuinfo, "model")
    return f"{name} (family {family}, model {model})" if family and model else name


@cache
def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def _line_of(file: str, name: str) -> str | None:
    with suppress(OSError):
        if found := re.search(rf"^{name}\s*:\s*(.+)$", Path(file).read_text(), re.MULTILINE):
            return found[1]
    return None
