"""Run the manual's examples. A block whose first line is `# name.ext` is a file for later ones."""

import re
import shlex

import pytest

from mpi_dopbc.settings import OPTIONS, flag

from support import ROOT, command

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(python|toml|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)
LINE = re.compile(r"(?:mpirun -n (\d+) )?(?:python (.*)|mpi-dopbc(.*))", re.DOTALL)


@pytest.mark.slow
@pytest.mark.launches
@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name
)
def test_the_examples_run(page, tmp_path):
    for language, text in BLOCK.findall(page.read_text()):
        if named := re.match(r"# (\w+\.\w+)\n", text):
            (tmp_path / named[1]).write_text(text)
            continue
        for line in (
            [f"python -c {shlex.quote(text)}"] if language == "python" else text.splitlines()
        ):
            ranks, python, options = LINE.fullmatch(line).groups()
            words = shlex.split(python or f"-m mpi_dopbc {options}", comments=True)
            done = command(python=words, ranks=int(ranks or 1), cwd=tmp_path)
            assert done.returncode == 0, f"{line}\n{done.stderr}"
            assert done.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_option_is_in_the_table():
    text = (ROOT / "docs/options.md").read_text()
    assert [name for name in OPTIONS if f"| `{flag(name)}" not in text] == []
