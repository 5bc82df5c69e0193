import doctest
import re
import shlex
from pathlib import Path

import pytest
from running import invoke

ROOT = Path(__file__).parent.parent
pages = pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name
)


@pages
def test_snippets_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    names, tutorial = {}, page.name.startswith("tutorial")  # Its steps build on each other.
    for language, snippet in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(snippet, names if tutorial else {})
        elif language == "sh" and tutorial:
            for line in snippet.splitlines():
                outcome = invoke(*shlex.split(line)[1:])
                assert outcome.exit_code == 0, outcome.output
    if "```pycon" in text:
        outcome = doctest.testfile(str(page), False, globs=names, optionflags=doctest.ELLIPSIS)
        assert not outcome.failed
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        target = (page.parent / file if file else page).read_text("utf-8", errors="replace")
        headings = re.findall(r"^#+ (.*)", target.lower(), re.MULTILINE)
        assert not anchor or anchor in [
            re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings
        ]


def test_the_index_lists_every_page():
    listed = set(re.findall(r"\]\(([\w-]+\.md)", (ROOT / "docs" / "README.md").read_text()))
    assert listed == {page.name for page in ROOT.glob("docs/*.md")} - {"README.md"}
