import ast
import importlib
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


def test_imports_keep_the_contracts_in_pyproject():
    code = "from importlinter.cli import lint_imports; exit(lint_imports(no_cache=True))"
    result = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "3 kept" in result.stdout


def test_a_subpackage_is_used_only_through_its_exports_and_exports_nothing_else():
    packages = {path.parent.name for path in ROOT.glob("mrmf/_*/__init__.py")}
    used = {package: set() for package in packages}
    for path in ROOT.glob("mrmf/**/*.py"):
        depth = len(path.relative_to(ROOT).parents) - 1
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == depth and node.module:
                package, _, module = node.module.partition(".")
                names = [module] if module else [alias.name for alias in node.names]
                used.get(package, set()).update(names)
            elif isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
                used.get(node.value.id, set()).add(node.attr)
    assert used == {name: set(importlib.import_module(f"mrmf.{name}").__all__) for name in packages}
