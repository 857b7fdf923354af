"""Print constraints for pip that hold each dependency at its declared minimum."""

import re
import tomllib
from itertools import chain
from pathlib import Path

# The oldest that runs the compiled robots. `make test-suites` has the declared minimum.
INSTEAD = {"mujoco": "4.2"}

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
for requirement in chain(project["dependencies"], *project["optional-dependencies"].values()):
    if bound := re.match(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)", requirement):
        print(f"{bound[1]}=={INSTEAD.get(bound[1], bound[2])}")
