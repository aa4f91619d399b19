import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_wheel_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = [
        file.parent.relative_to(ROOT)
        for top in ("sglmm", "catalogue", "adapters")
        for file in (ROOT / top).rglob("*.py")
    ]
    assert set(listed) == {"sglmm." * (folder.parts[0] != "sglmm") + ".".join(folder.parts) for folder in folders}


def test_the_catalogue_imports_no_adapter_and_no_bare_name_is_installed(tmp_path):
    script = (
        "import importlib.util, sys, sglmm.catalogue; "
        "print('sglmm.adapters' in sys.modules, *map(importlib.util.find_spec, ['adapters', 'catalogue']))"
    )
    printed = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert printed.stdout.split() == ["False", "None", "None"]
