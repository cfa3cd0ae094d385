"""The code in the README and the manual runs, and the package is what they say it is."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import kfjlt_jax as kf

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", [page for page in PAGES if code(page)], ids=lambda page: page.name)
def test_code_runs_and_its_assertions_hold(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "assert" in code(page)
    exec(compile(code(page), page.name, "exec"), {"__name__": "__main__"})


def test_every_public_name_is_in_the_manual_and_every_link_leads_somewhere():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    assert [name for name in kf.__all__ if f"kf.{name}" not in text] == []
    for page in PAGES:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text("utf-8")):
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            assert not anchor or anchor in anchors(target), (page.name, name, anchor)


def test_importing_changes_no_setting_touches_no_device_and_loads_no_extra():
    script = """
import sys, jax
before = dict(jax.config.values)
import kfjlt_jax
assert before.items() <= jax.config.values.items()
jax.config.update("jax_num_cpu_devices", 3)  # an error once a backend has started
extras = {"h5py", "zarr", "xarray", "pyttb", "tensorly", "optax", "matplotlib", "sklearn"}
assert not extras & set(sys.modules)
"""
    result = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True)
    assert result.returncode == 0, result.stderr.decode()
