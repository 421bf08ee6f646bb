"""Fused CPU kernels, each of which stands in for some torch code.

    if native.is_supported("blur", pictures):
        return native.call("blur", pictures=pictures, times=times)

csrc/kernels.h says how a kernel declares its arguments.
"""

from pkf_torch.native.choice import is_supported, why_not
from pkf_torch.native.library import call, constant, load

__all__ = ["call", "constant", "is_supported", "load", "why_not"]
