"""Build the kernels for this processor, in the user's cache: python -m pkf_torch.native."""

import sys

from pkf_torch.native.build import BuildError, cache_folder, compile_library
from pkf_torch.native.library import suitable_builds

try:
    print(compile_library(suitable_builds()[0], cache_folder()))
except (BuildError, OSError) as error:
    sys.exit(str(error))
