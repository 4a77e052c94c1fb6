import ast
import graphlib
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_the_demo_runs_from_a_built_wheel(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "mrmf", source / "mrmf")
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", source],
        check=True,
        capture_output=True,
    )
    with zipfile.ZipFile(next((source / "dist").glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    assert (tmp_path / "site/mrmf/py.typed").exists()
    demo = subprocess.run(
        [sys.executable, "-Werror::RuntimeWarning", "-m", "mrmf"],
        cwd=tmp_path / "site",
        capture_output=True,
        text=True,
        check=True,
    )
    ours, fine_alone = map(float, re.findall(r"runs +[\d.]+ +([\d.]+)$", demo.stdout, re.MULTILINE))
    assert "converged" in demo.stdout
    assert ours < 0.6 * fine_alone


def test_imports_point_one_way():
    imports = {
        path.stem: {
            name
            for node in ast.walk(ast.parse(path.read_text()))
            if isinstance(node, ast.ImportFrom) and node.level
            for name in ([node.module] if node.module else [alias.name for alias in node.names])
        }
        for path in (ROOT / "mrmf").glob("*.py")
    }
    order = list(graphlib.TopologicalSorter(imports).static_order())
    assert (
        order.index("spd")
        < order.index("_noise")
        < order.index("_regression")
        < order.index("_solve")
        < order.index("_estimate")
    )
    assert not {"_derivatives", "_preconditioner"} & (
        imports["_autodiff"] | imports["_square_root"]
    )
