"""The manual's ``python`` and ``sh`` blocks run, page by page, and its links lead somewhere.

A ``toml`` block is saved as jobs.toml. ``console`` blocks install things or need a cluster, and are not run.
"""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from tests.launch import ENVIRONMENT, needs_petsc
from tests.oracle import gaussian

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
STRICT = "import warnings, gmfdist; warnings.simplefilter('error', gmfdist.ConvergenceWarning)\n"


def blocks(page):
    return re.findall(r"^```(python|sh|toml)\n(.*?)^```", page.read_text(), re.M | re.S)


@needs_petsc
@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_snippets_run(page, tmp_path):
    # These stand for the reader's own files.
    scipy.io.mmwrite(tmp_path / "A.mtx", sp.random(60, 40, 0.2, random_state=0))
    np.save(tmp_path / "b.npy", gaussian(40))
    np.save(tmp_path / "d.npy", gaussian(60))
    for language, text in blocks(page):
        if language == "toml":
            (tmp_path / "jobs.toml").write_text(text)
            continue
        command = ["bash", "-ec", text] if language == "sh" else [sys.executable, "-c", STRICT + text]
        done = subprocess.run(
            command,
            cwd=tmp_path,
            env=ENVIRONMENT,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=120,
        )
        assert done.returncode == 0, text + done.stderr


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)#?([\w-]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)
