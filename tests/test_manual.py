"""The manual's code runs, and its links lead somewhere."""

import re

import pytest
from support import ROOT, WORLD, code_in

import firedrake_landau as landau

FILES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
PAGES = {path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8") for path in FILES}
PREAMBLE, *RECIPES = re.split(r"(?m)^## ", PAGES["docs/guides/recipes.md"])
IN_PARALLEL = ["README.md", "docs/tutorial.md"]

pytestmark = pytest.mark.filterwarnings("error::firedrake_landau.AccuracyWarning")


@pytest.mark.most_ranks(2)
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(name, marks=[pytest.mark.mpi] * (name in IN_PARALLEL))
        for name, text in PAGES.items()
        if code_in(text) and "recipes" not in name
    ],
)
def test_a_pages_blocks_form_one_program(page, folder, monkeypatch):
    if WORLD.rank == 0:
        (folder / "meshes").symlink_to(ROOT / "meshes")
    monkeypatch.chdir(folder)
    exec(code_in(PAGES[page]), {})
    assert (folder / "density.png").exists() if page in IN_PARALLEL else "assert" in code_in(PAGES[page])


@pytest.mark.mpi
@pytest.mark.most_ranks(2)
@pytest.mark.parametrize("recipe", RECIPES, ids=lambda recipe: recipe.partition("\n")[0])
def test_the_recipes(recipe):
    assert "assert" in code_in(recipe)
    exec(code_in(PREAMBLE + recipe), {})


@pytest.mark.mpi
def test_a_sweep_with_ensemble():
    sections = re.split(r"(?m)^## ", PAGES["docs/guides/composing.md"])
    exec(code_in(PREAMBLE + next(section for section in sections if section.startswith("A sweep"))), {})


def test_the_links_lead_somewhere():
    def anchors(page):
        titles = re.findall(r"(?m)^#+ (.*)", page.read_text(encoding="utf-8"))
        return [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]

    for page, text in zip(FILES, PAGES.values()):
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            target = page.parent / name if name else page
            assert target.exists() and (not anchor or anchor in anchors(target)), (page.name, name, anchor)


def test_every_public_name_is_in_the_api_page():
    assert [name for name in landau.__all__ if f"`{name}" not in PAGES["docs/api.md"]] == []
