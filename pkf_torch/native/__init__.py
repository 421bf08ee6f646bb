"""Fused kernels, in C for the CPU and in Triton for CUDA, each of which stands in for torch code.

    if native.is_supported("blur", pictures):
        return native.call("blur", pictures=pictures, times=times)

csrc/kernels.h says how a C kernel declares its arguments, and cuda/__init__.py lists the others.
"""

from pkf_torch.native.choice import call, is_supported, why_not
from pkf_torch.native.library import constant, load

__all__ = ["call", "constant", "is_supported", "load", "why_not"]
