import re

import pcdm_generator
import pcdm_ooc
from support import ROOT

PYTHON_PAGE = (ROOT / "docs/python.md").read_text()


def test_the_python_example_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(.*?)```", PYTHON_PAGE, re.DOTALL)[1], {})
    assert capsys.readouterr().out.startswith("converged")


def test_every_public_name_exists_and_is_described():
    for package in (pcdm_ooc, pcdm_generator):
        for name in package.__all__:
            assert getattr(package, name) and re.search(rf"`[\w.]*\b{name}\b", PYTHON_PAGE)
