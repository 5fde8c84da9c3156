import re

import pytest

import pcdm_generator
import pcdm_ooc
from pcdm_ooc import estimators, theory
from support import ROOT


def text_of(page):
    return (ROOT / "docs" / f"{page}.md").read_text()


@pytest.mark.parametrize(
    ("page", "start"), [("python", "converged"), ("theory", "0.9723"), ("estimators", "0.9")]
)
def test_the_python_examples_run(page, start, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(.*?)```", text_of(page), re.DOTALL)[1], {})
    assert capsys.readouterr().out.startswith(start)


@pytest.mark.parametrize(
    ("package", "page"),
    [
        (pcdm_ooc, "python"),
        (pcdm_generator, "python"),
        (theory, "theory"),
        (estimators, "estimators"),
    ],
)
def test_every_public_name_exists_and_is_described(package, page):
    for name in package.__all__:
        assert getattr(package, name) and re.search(rf"`[\w.]*\b{name}\b", text_of(page))


def test_links_lead_to_files_and_headings():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for name, anchor in re.findall(r"\]\(([^#)]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), (page, name)
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
