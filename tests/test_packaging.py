"""A built wheel does the main job away from the checkout."""

import os
import shutil
import subprocess
import sys
import zipfile

from support import ROOT

SCRIPT = """
import runpy, sys, sage_sde
assert sage_sde.__file__.startswith(sys.argv.pop(1)), sage_sde.__file__
runpy.run_path('predator_prey.py', run_name='__main__')
"""


def test_the_demo_runs_from_a_wheel(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "sage_sde", source / "sage_sde")
    for name in ("pyproject.toml", "setup.py", "README.rst", "LICENSE"):
        shutil.copy(ROOT / name, source)
    subprocess.run([sys.executable, "-m", "build", "--no-isolation", source], check=True, capture_output=True)
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        wheel.extractall(site)
    shutil.copy(ROOT / "examples" / "predator_prey.py", tmp_path)
    environment = {**os.environ, "PYTHONPATH": str(site)}
    printed = subprocess.check_output([sys.executable, "-c", SCRIPT, site], cwd=tmp_path, env=environment, text=True)
    assert "extinct" in printed.lower()
    assert (tmp_path / "predator_prey.png").read_bytes().startswith(b"\x89PNG")
