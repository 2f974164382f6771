"""Print constraints for pip that hold each dependency at its lower bound."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
print(*(line.replace(">=", "==") for line in project["dependencies"]), sep="\n")
