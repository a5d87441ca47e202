"""Render, build, test and install the real conda recipe, without any remote channel.

Its requirements come from a local channel of stand-ins: empty packages with the versions that this
environment has from PyPI, and a `python` that can see this environment's libraries. So the recipe
is exercised in full, but conda-forge's own builds are not.
"""

import asyncio
import io
import json
import os
import platform
import subprocess
import sys
import sysconfig
import tarfile
import tomllib
from importlib.metadata import version
from pathlib import Path

import rattler
import rattler.index
import rattler_build
import yaml

ROOT = Path(__file__).resolve().parents[1]
RECIPE = ROOT / "conda-recipe" / "recipe.yaml"


def check_against_pyproject(rendered: dict) -> None:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text())
    assert rendered["package"]["version"] == project["version"] == citation["version"]
    assert rendered["about"]["license"] == project["license"]
    run = {line.replace(" ", "") for line in rendered["requirements"]["run"]}
    assert run == {*project["dependencies"], "python" + project["requires-python"]}, run


def write_package(channel: Path, name: str, release: str, files: dict[str, str]) -> None:
    subdir = str(rattler.Subdir.current())
    index = {"name": name, "version": release, "build": "0", "build_number": 0, "subdir": subdir}
    paths = [{"_path": path, "path_type": "hardlink"} for path in files]
    members = {
        "info/index.json": json.dumps({**index, "depends": []}),
        "info/paths.json": json.dumps({"paths_version": 1, "paths": paths}),
        **files,
    }
    (channel / subdir).mkdir(parents=True, exist_ok=True)
    with tarfile.open(channel / subdir / f"{name}-{release}-0.tar.bz2", "w:bz2") as archive:
        for path, text in members.items():
            member = tarfile.TarInfo(path)
            member.size, member.mode = len(text.encode()), 0o755
            archive.addfile(member, io.BytesIO(text.encode()))


def write_stand_ins(channel: Path, requirements: dict, libraries: Path) -> None:
    # Everything in this environment but the project itself, which must come from the package.
    libraries.mkdir()
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if "astra_wmg" not in entry.name:
            (libraries / entry.name).symlink_to(entry)
    interpreter, short = Path(sys.executable).resolve(), sysconfig.get_python_version()
    launcher = f'#!/bin/bash\nexec -a "$0" "{interpreter}" "$@"\n'
    files = {
        **dict.fromkeys(("bin/python", f"bin/python{short}"), launcher),
        "pyvenv.cfg": f"home = {interpreter.parent}\ninclude-system-site-packages = false\n",
        f"lib/python{short}/site-packages/stand-ins.pth": f"{libraries}\n",
    }
    write_package(channel, "python", platform.python_version(), files)
    for name in {line.split()[0] for line in requirements["host"] + requirements["run"]} - {
        "python"
    }:
        write_package(channel, name, version(name), {})
    (channel / "noarch").mkdir()
    asyncio.run(rattler.index.index_fs(channel))


async def install(channels: list[Path], prefix: Path, cache: Path) -> None:
    gateway = rattler.Gateway(cache_dir=cache)
    records = await rattler.solve([path.as_uri() for path in channels], ["astra-wmg"], gateway)
    await rattler.install(records, prefix, cache_dir=cache, show_progress=False)


def main(folder: Path) -> None:
    folder.mkdir(parents=True)
    channel, output, prefix = folder / "channel", folder / "output", folder / "prefix"
    (variant,) = rattler_build.Stage0Recipe.from_file(RECIPE).render()
    rendered = variant.recipe.to_dict()
    check_against_pyproject(rendered)
    write_stand_ins(channel, rendered["requirements"], folder / "libraries")
    tools = rattler_build.ToolConfiguration(test_strategy="native")
    (package,) = variant.run_build(tools, output, [channel.as_uri()]).packages
    assert Path(package).suffix == ".conda"
    asyncio.run(install([output, channel], prefix, folder / "cache"))
    subprocess.run(
        [prefix / "bin/python", RECIPE.with_name("check_install.py")], cwd=folder, check=True
    )
    print(f"Built, tested and installed {Path(package).name}")


if __name__ == "__main__":
    os.environ["RATTLER_CACHE_DIR"] = str(Path(sys.argv[1]).resolve() / "cache")
    main(Path(sys.argv[1]).resolve())
