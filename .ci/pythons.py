"""Print the supported Pythons on the path and in pyenv, oldest first."""

import os
import re
import subprocess
import sys
from pathlib import Path

OLDEST = 3, 11
PROBE = "import ensurepip, sys; print(*sys.version_info[:3], sys.executable)"

pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
found = {}
for folder in [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]:
    for path in folder.glob("python3.*"):
        if re.fullmatch(r"python3\.\d+", path.name):
            # A shim of pyenv's fails unless its version is selected.
            answer = subprocess.run([path, "-c", PROBE], capture_output=True, text=True)
            if answer.returncode == 0:
                *version, executable = answer.stdout.strip().split(maxsplit=3)
                found[tuple(map(int, version))] = executable

supported = [found[version] for version in sorted(found) if version >= OLDEST]
if not supported:
    sys.exit("jaxpoisson needs Python 3.11 or later, with venv.")
print(*supported, sep="\n")
