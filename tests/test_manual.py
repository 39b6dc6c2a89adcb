"""The manual's snippets run, and its links lead somewhere.

The snippets of a page run in order, in a folder that has the example meshes. Blocks marked `bash`
need a cluster, a container engine or `make`, and are left out.
"""

import os
import re
import shutil
import subprocess
import sys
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
