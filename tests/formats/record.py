"""Save one file of each kind, and what it gives, in a new folder: python tests/formats/record.py VERSION.

Run it with the code of the release that is to be pinned: PYTHONPATH picks another than the one installed.
A folder that exists is never written to.
"""

import sys

from cases import CASES, HERE
from safetensors.torch import save_file

folder = HERE / sys.argv[1]
folder.mkdir()
outputs = {}
for name, case in CASES.items():
    if case.since <= int(sys.argv[1]):
        path = folder / case.file
        if not path.exists():
            case.make(path)
        outputs[name] = case.use(path).detach().contiguous()
save_file(outputs, folder / "outputs.safetensors")
