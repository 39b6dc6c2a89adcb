"""The manual's snippets run, and its links lead somewhere.

The snippets of a page run in order, in a folder that has the example meshes. Blocks marked `bash`
need a cluster, a container engine or `make`, and are left out.
"""

import os
import re
import shutil
import subprocess
import sys
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import pytest
from helpers import ROOT, python

import lognormal_ocp as lo

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def snippets(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```$", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if snippets(p, "(?:python|toml|sh)")], ids=lambda page: page.name
)
def test_the_snippets_of_a_page_run_without_warnings(page, tmp_path):
    shutil.copytree(ROOT / "meshes", tmp_path / "meshes")
    for case in snippets(page, "toml"):
        name = case.split()[1]  # The comment on the first line names the file.
        (tmp_path / name).write_text(case)
        assert "is valid" in python("-m", "lognormal_ocp", "check", name, cwd=tmp_path)[0]
    if code := snippets(page, "python"):
        python("-W", "error::UserWarning", "-c", "\n".join(code), cwd=tmp_path)
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for commands in snippets(page, "sh"):
        done = subprocess.run(
            ["sh", "-ec", commands], cwd=tmp_path, env=os.environ | path, capture_output=True
        )
        assert (done.returncode, done.stderr) == (0, b"")


@pytest.mark.parametrize("title", ["A new field", "A new rule", "A new method"])
def test_an_extension_is_short_and_uses_only_public_names(title):
    section = (ROOT / "docs/architecture.md").read_text().split(f"### {title}\n")[1]
    code = re.search("```python\n(.*?)```", section, re.DOTALL)[1]
    assert len(code.splitlines()) < 30
    assert re.findall(".*lognormal_ocp.*", code) == ["import lognormal_ocp as lo"]
    assert set(re.findall(r"\blo\.(\w+)", code)) <= set(lo.__all__)
    assert not re.search(r"[.\s]_[a-z]", code)
    exec(code, {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings_that_exist(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text()):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall("^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[`'\[\]]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]


def test_each_function_in_the_table_of_the_papers_equations_exists():
    page = (ROOT / "docs/paper.md").read_text()
    rows = re.findall(r"\| `([\w/]+)\.py` \| `([\w.]+)` \|$", page, re.MULTILINE)
    assert len(rows) > 30
    for path, name in rows:
        assert attrgetter(name)(import_module(f"lognormal_ocp.{path.replace('/', '.')}"))


def test_the_files_and_classes_that_the_architecture_names_exist():
    page = (ROOT / "docs/architecture.md").read_text()
    files = [
        path.as_posix()
        for folder in ("lognormal_ocp", "tests", "demos")
        for path in (ROOT / folder).rglob("*.py")
    ]
    for name in re.findall(r"`([\w/]+\.py)`", page):
        assert any(file.endswith(f"/{name}") for file in files), name
    code = "".join(path.read_text() for path in (ROOT / "lognormal_ocp").rglob("*.py"))
    for name in re.findall(r"`([A-Z][a-z]\w+)[`.(]", page):
        assert re.search(rf"^class {name}\b", code, re.MULTILINE), name
