"""What the kernels need to know of the processor that they are compiled for."""

import llvmlite.binding
import numba


def _features() -> str:
    """`NUMBA_CPU_FEATURES` replaces the host's, and `NUMBA_CPU_NAME=generic` sets it to none."""
    if numba.config.CPU_FEATURES is not None:
        return numba.config.CPU_FEATURES
    try:
        return llvmlite.binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell on every platform.
        return ""


#: Whether it has 32 registers of 16 float32 each.
HAS_AVX512 = "+avx512f" in _features().split(",")
