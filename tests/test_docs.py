"""The README's examples run, and the manual's links lead somewhere."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from support.commands import succeed
from support.scenery import write_scenery

CHECKOUT = Path(__file__).parents[1]
PAGES = [*CHECKOUT.glob("*.md"), *CHECKOUT.glob("[!.]*/*.md")]


def examples(language):
    readme = (CHECKOUT / "README.md").read_text()
    return re.findall(rf"^```{language}\n(.*?)^```", readme, re.MULTILINE | re.DOTALL)


def test_the_examples_of_the_readme_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(write_scenery(tmp_path / "images", 60)[7], "query.png")
    lines = [shlex.split(line, comments=True) for line in "".join(examples("sh")).splitlines()]
    commands = [line[1:] for line in lines if line[:1] == ["rsretrieval"] and line[1] != "serve"]
    printed = "".join(succeed(*command).stdout for command in commands)
    assert "stripes/007.png" in printed
    assert "data:image" in Path("hits.html").read_text()

    names = {}
    for example in examples("python"):
        exec(example, names)
    assert capsys.readouterr().out.startswith("1 stripes/007.png")
    assert names["rows"][0] == 0


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: str(page.relative_to(CHECKOUT)))
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text()):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link
