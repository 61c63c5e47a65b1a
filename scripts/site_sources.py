"""Copy the manual to a folder, and add what only its site has: menus, the docstrings and a page for each demo."""

import ast
import re
import shutil
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
# Where the files outside docs/ lie on the site.
OUTSIDE = {
    r"(\.\./)?\.\./demos/(\w+)\.py": r"\1demos/\2.md",
    r"\.\./(CHANGELOG\.md|environment\.yml)": r"\1",
    "docs/": "",
}


def menu(pages, caption=None):
    options = [":hidden:", *([f":caption: {caption}"] if caption else [])]
    return "\n".join(["", "```{toctree}", *options, "", *pages, "```", ""])


def with_menus(index):
    """Each section's list of links is also a part of the side bar."""
    for section in re.split(r"(?m)^## ", index)[1:]:
        index += menu(re.findall(r"(?m)^- \[.*?\]\((.*?)\.md\)", section), section.partition("\n")[0])
    return index


def demo_pages(gallery):
    """Each has its entry in the gallery, and then its code."""
    for entry in re.findall(r"(?ms)^### (.*?)(?=^##|\Z)", gallery):
        name = re.search(r"\(gallery/(\w+)\.png\)", entry)[1]
        code = (ROOT / "demos" / f"{name}.py").read_text(encoding="utf-8")
        without_link = re.sub(r"\[`\w+\.py`\]\(.*?\)\. ", "", entry)
        title, _, rest = without_link.replace("(gallery/", "(../gallery/").partition("\n")
        command = f"```sh\nscripts/with-firedrake python demos/{name}.py\n```"
        yield name, f"# {title}\n\n{ast.get_docstring(ast.parse(code))}\n{rest}\n{command}\n\n```python\n{code}```\n"


def docstrings():
    kernels = ".. automodule:: firedrake_landau.kernels\n   :exclude-members: Kernel\n"
    return f"Docstrings\n==========\n\n.. automodule:: firedrake_landau\n\n{kernels}"


def main(folder):
    shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(ROOT / "docs", folder)
    for name in ("CHANGELOG.md", "environment.yml"):
        shutil.copy(ROOT / name, folder)
    pages = {path.relative_to(folder).as_posix(): path.read_text(encoding="utf-8") for path in folder.rglob("*.md")}
    for target, replacement in OUTSIDE.items():
        pages = {name: re.sub(rf"(?<=\]\(){target}", replacement, text) for name, text in pages.items()}
    demos = {f"demos/{name}": text for name, text in demo_pages(pages["gallery.md"])}
    pages |= {f"{name}.md": text for name, text in demos.items()} | {"docstrings.rst": docstrings()}
    pages["index.md"] = with_menus(pages["index.md"])
    pages["gallery.md"] += menu(demos)
    pages["api.md"] = pages["api.md"].replace(
        "the site that `scripts/build-docs` makes", "the [docstrings](docstrings.rst)"
    )
    pages["api.md"] += menu(["docstrings"])
    (folder / "demos").mkdir()
    for name, text in pages.items():
        (folder / name).write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
