"""The notebooks run from top to bottom, give the right numbers, and are stored fit to read."""

import os
import re
from pathlib import Path

import forked_kernel
import nbformat
import pytest
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"), key=lambda path: int(path.stem.partition("_")[0]))

# In Sage's syntax. They run in a last cell, which the stored notebook does not have.
CHECKS = {
    "1_quick_start": [
        "error < 1e-3",
        "abs(estimate.mean - exp(1.25)) < 4*estimate.stderr",
    ],
    "2_errors_and_orders": [
        "{s.method for s in [*strong, *weak.values()]} == set(methods) - {'BAOAB', 'QE'}",
        "all(abs(s.order - s.expected_order) < 0.15 for s in strong)",
        "all(abs(s.order - s.expected_order) < 0.4 for s in weak.values())",
    ],
    "3_predator_prey": [
        "(mu_I - (a*k1*k3/x + k2*k3*y/x + a*k1*k2*x/y + a*k1*k3/y)/2).expand().is_trivial_zero()",
        "abs(sides.mean[2]) < 4*sides.stderr[2]",
    ],
    "4_test_case_and_tableau": [
        "abs(sol[x] - truth).max() < 1e-3",
        "not attempt.verify()",
        "mended.verify()",
        "all(abs(study[name].order - p) < 0.1 for name, p in [('attempt', 1/2), ('mended', 1), ('SRK1W1', 3/2)])",
    ],
    "5_monte_carlo": [
        "abs(price.mean - truth) < 3*0.01",
        "abs(barrier.mean - truth_barrier) < 3*0.02",
    ],
    "6_sde_module": [
        "abs(path/exact - 1).max() < 0.01 < abs(euler/exact - 1).max()",
        "abs(prices/np.exp(0.08*t[:, None] + 0.2*W @ np.array([[1, 0.8], [0, 0.6]])) - 1).max() < 1e-3",
        "np.allclose(integrals[:, 1, 2] + integrals[:, 2, 1], dW[:, 0]*dW[:, 1])",
        "all(abs(means - exp(0.1)) < 4*stderrs)",
        "all(abs(estimate.mean - exp(0.1)) < 4*estimate.stderr)",
    ],
    "7_stiff_equations": [
        "sol.steps_taken.mean() < 10^5 and abs(sol[x][:, -1].mean() + 1.432) < 0.01",
        "'none was found in their mean and spread' in repr(sol)",
        "oscillator.solve([2, 0], (0, 6.3), tol=1e-3, paths=5, seed=1, progress=False).converged",
        "abs(made.mean - 2.8416e7) < 1e5",
        "abs(kept.mean - 1) < 4*kept.stderr and damped.mean < 0.05",
        "abs(chosen.mean - 1) < 0.06",
    ],
    "8_exact_predator_prey": [
        "abs(means[1/10][0].mean - truth) < 4*means[1/10][0].stderr < means[1/10][1].mean - truth",
        "abs(large[0].survival - large[1].survival).max() < 0.05",
    ],
    "9_lynx_and_hare": [
        "abs(fit.params[alpha] - 0.533) < 0.01 and abs(fit.params[gamma] - 0.771) < 0.01",
        "not fit.flaws and not partial.flaws",
    ],
    "10_kramers_escape": [
        "abs(mean_time - 41.03428027) < 1e-7 and abs(from_density - mean_time) < 0.02",
        "abs(from_paths - mean_time) < 4*stderr",
        "abs(ratios[-1] - 1) < 1e-4",
    ],
}

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def outputs(notebook):
    return [output for cell in code_cells(notebook) for output in cell.outputs]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def warnings_of(notebook):
    return [each.text for each in outputs(notebook) if each.get("name") == "stderr" and "Warning" in each.text]


def test_every_notebook_has_checks():
    assert [path.stem for path in NOTEBOOKS] == list(CHECKS)


@each_notebook
def test_runs_without_warnings_and_passes_its_checks(path, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    notebook = nbformat.read(path, as_version=4)
    stored = pictures(notebook)
    notebook.cells.append(nbformat.v4.new_code_cell("\n".join(f"assert {check}" for check in CHECKS[path.stem])))
    if path == NOTEBOOKS[0]:  # this one shows that all works in a kernel that Jupyter itself starts
        NotebookClient(notebook, timeout=300, resources={"metadata": {"path": str(tmp_path)}}).execute()
    else:
        forked_kernel.execute(notebook, tmp_path, timeout=300)
    # Sage turns a plot that fails to draw into a warning, not an error.
    assert warnings_of(notebook) == []
    assert pictures(notebook) == stored


def test_a_forked_kernel_reports_warnings_and_failed_checks(tmp_path):
    sources = ["import warnings; warnings.warn('mind this', RuntimeWarning)", "assert 2^3 == 1"]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, sources)))
    with pytest.raises(CellExecutionError, match="AssertionError"):
        forked_kernel.execute(notebook, tmp_path, timeout=300)
    assert "mind this" in warnings_of(notebook)[0]


@each_notebook
def test_is_stored_with_clean_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in code_cells(notebook)]
    assert notebook.metadata.kernelspec.name == "sagemath"
    assert counts == list(range(1, len(counts) + 1)), "restart the kernel and run all cells before saving"
    assert pictures(notebook) and path.stat().st_size < 1_000_000
    for output in outputs(notebook):
        assert output.output_type != "error" and output.get("name") != "stderr"
        text = output.get("text") or output.data.get("text/plain", "")
        assert not re.search(r"(^|[\s'\"])/\w+/\w+", text), "an output holds a path of this machine"
