"""Which kernel runs."""

import os
import warnings
from functools import cache

from parswsh.errors import InputError
from parswsh.transform.kernels.definition import NumpyKernel
from parswsh.transform.kernels.stages import Kernel


@cache
def available_kernels() -> dict[str, Kernel]:
    """The kernels that this installation can run on this CPU, slowest first."""
    kernels: list[Kernel] = [NumpyKernel()]
    try:
        from parswsh.transform.kernels.compiled import compiled_kernels
    except ImportError as error:
        warnings.warn(
            f"THE COMPILED KERNEL OF parswsh IS MISSING ({error}). The NumPy kernel gives the same numbers, but is "
            "hundreds of times slower. Reinstall with `pip install -v .` where there is a C compiler.",
            RuntimeWarning,
            stacklevel=2,
        )
    else:
        kernels += compiled_kernels()
    return {kernel.name: kernel for kernel in kernels}


def chosen_kernel() -> Kernel:
    """The fastest, unless PARSWSH_KERNEL names another."""
    kernels = available_kernels()
    name = os.environ.get("PARSWSH_KERNEL") or list(kernels)[-1]
    if name not in kernels:
        raise InputError(f"PARSWSH_KERNEL={name} cannot run here. Unset it, or choose from {', '.join(kernels)}.")
    return kernels[name]
