"""What the kernels need to know of the processor."""

import llvmlite.binding


def _has_avx512() -> bool:
    try:
        return bool(llvmlite.binding.get_host_cpu_features().get("avx512f"))
    except RuntimeError:  # LLVM cannot tell on every platform.
        return False


#: Whether it has 32 registers of 16 float32 each.
HAS_AVX512 = _has_avx512()
