import ast
import re
import runpy
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

import mrmf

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
        [sys.executable, "-Werror::RuntimeWarning", "-m", "mrmf", tmp_path / "demo.png"],
        cwd=tmp_path / "site",
        capture_output=True,
        text=True,
        check=True,
    )
    assert "MRMFWarning" not in demo.stderr
    number = r" +([\d.,]+)"
    rows = re.findall(f"{number * 3} to{number * 2}$", demo.stdout, re.MULTILINE)
    truth, estimated, low, high, _ = np.char.replace(rows, ",", "").astype(float).T
    exact = mrmf.datasets.plume().covariance
    expected = [exact[528, 528] ** 0.5, np.linalg.eigvalsh(exact)[-1], exact.trace()]
    assert truth[[0, 3, 4]] == pytest.approx(expected, rel=0.005)
    assert ((low < estimated) & (estimated < high)).all()
    assert int(re.findall(r"Of those 1,024,\s(\d+)% hold", demo.stdout)[0]) in range(80, 100)
    error, plain = map(int, re.findall(r"(\d+)% +(\d+)%", demo.stdout)[0])
    assert error < 0.6 * plain
    assert imread(tmp_path / "demo.png").std() > 0.05


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["demo.txt"], "End it in"),
        (["absent/a.png"], "does not exist"),
        (["--seed=-1"], "0 or more"),
    ],
)
def test_the_demo_refuses_a_bad_argument_before_it_starts(arguments, words, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["mrmf", *arguments])
    with pytest.raises(SystemExit):
        runpy.run_module("mrmf", run_name="__main__")
    printed = capsys.readouterr()
    assert words in printed.err and not printed.out


def test_imports_keep_the_contracts_in_pyproject():
    code = "from importlinter.cli import lint_imports; exit(lint_imports(no_cache=True))"
    result = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "4 kept" in result.stdout


def test_a_subpackage_is_used_only_through_its_exports_and_exports_nothing_else():
    packages = {path.parent.name for path in ROOT.glob("mrmf/_*/__init__.py")} - {"_base"}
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
    for package in packages:
        imports = ast.parse((ROOT / "mrmf" / package / "__init__.py").read_text()).body[1:]
        assert used[package] == {alias.name for node in imports for alias in node.names}


def test_no_two_classes_share_a_name():
    sources = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("mrmf/**/*.py"))
    names = re.findall(r"^class _?(\w+)", sources, re.MULTILINE)
    assert len(names) > 50 and len(names) == len(set(names))
