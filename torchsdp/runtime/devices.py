"""Devices that cannot do the work: why a GPU is out of torch's reach, and Apple's GPUs, which lack float64."""

import os
import shutil
import warnings
from pathlib import Path

import torch

NO_FLOAT64 = "Apple's GPUs (mps) have no float64, which the solvers need; running on the CPU"
_DRIVER_SIGNS = ("/proc/driver/nvidia/version", "/dev/nvidiactl", "/dev/dxg")


def lacks_float64(device: torch.device) -> bool:
    return device.type == "mps"


def _has_nvidia_driver() -> bool:
    return shutil.which("nvidia-smi") is not None or any(Path(sign).exists() for sign in _DRIVER_SIGNS)


def why_no_cuda(index: int | None = None) -> str | None:
    """One line, or None if a GPU works. Only that of `index` is touched, if there is one, since others may be busy."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            if torch.cuda.is_available():
                if index is None or index >= torch.cuda.device_count():
                    index = torch.cuda.current_device()
                torch.ones(1, device=torch.device("cuda", index)).add_(1).item()
                return None
            if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
                return "no GPU is visible, since CUDA_VISIBLE_DEVICES hides them all"
            if not _has_nvidia_driver():
                return "no GPU was found"
            if torch.version.cuda is None:
                return f"there is an NVIDIA driver, but torch {torch.__version__} has no CUDA; install a CUDA build"
            # This raises with the cause.
            torch.cuda.init()
            return "no GPU was found"
        except (RuntimeError, AssertionError) as error:
            cause = str(error).strip().partition("\n")[0] or (str(caught[0].message) if caught else "no cause is given")
    build = f"torch {torch.__version__}, built for CUDA {torch.version.cuda},"
    return f"{build} cannot use the GPU ({cause.split('. ')[0]}); install a torch that suits the driver and the GPU"
