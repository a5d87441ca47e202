"""Print pip constraints that pin each dependency to the oldest release series declared."""

import tomllib
from pathlib import Path

from packaging.requirements import Requirement

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [line for lines in project["optional-dependencies"].values() for line in lines]
for requirement in map(Requirement, project["dependencies"] + extras):
    for bound in requirement.specifier:
        print(f"{requirement.name}=={bound.version}.*")
