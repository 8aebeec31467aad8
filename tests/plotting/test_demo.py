"""The script behind ``make demo``."""

import re
import runpy
import sys
from pathlib import Path

import pytest

SCRIPT = str(Path(__file__).parents[2] / "examples" / "predator_prey.py")


def test_the_demo_prints_the_extinct_fraction_and_saves_a_picture(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [SCRIPT])
    runpy.run_path(SCRIPT, run_name="__main__")
    extinct = float(re.search(r"Extinct fraction at t = 10: ([\d.]+)", capsys.readouterr().out)[1])
    # An independent run of 150,000 paths gave 0.3575; 500 paths have a standard error of 0.021.
    assert extinct == pytest.approx(0.3575, abs=3 * 0.021)
    assert (tmp_path / "predator_prey.png").read_bytes().startswith(b"\x89PNG")


def test_the_demo_refuses_a_name_under_which_sage_would_save_a_pickle(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [SCRIPT, str(tmp_path / "picture")])
    with pytest.raises(SystemExit):
        runpy.run_path(SCRIPT, run_name="__main__")
    assert "name a .png" in capsys.readouterr().err
