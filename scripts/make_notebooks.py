"""Write each tutorial of the manual as a notebook: python scripts/make_notebooks.py

A picture that a tutorial's code draws becomes a cell that shows the file, with the manual's own
picture as its stored output.
"""

import base64
import re
from collections.abc import Iterator
from pathlib import Path

import nbformat
from nbformat import v4

ROOT = Path(__file__).parents[1]
_BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```$|^!\[(.*?)\]\((.*?)\)$", re.S | re.M)


def notebook_of(page: Path) -> nbformat.NotebookNode:
    cells = [cell for cell in _cells(page) if cell.source]
    for number, cell in enumerate(cells):
        cell.id = f"cell-{number}"  # Random ones would change the file each time.
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return v4.new_notebook(cells=cells, metadata={"kernelspec": kernel})


def path_of(page: Path) -> Path:
    return ROOT / "notebooks" / f"{page.stem.removeprefix('tutorial_')}.ipynb"


def _cells(page: Path) -> Iterator[nbformat.NotebookNode]:
    text, start = page.read_text(encoding="utf-8"), 0
    for block in _BLOCK.finditer(text):
        yield _prose(text[start : block.start()])
        language, code, caption, picture = block.groups()
        if language == "sh":
            commands = re.sub(r" *\\\n *", " ", code).splitlines()
            yield v4.new_code_cell("\n".join(f"!{command}" for command in commands))
        elif language:
            yield v4.new_code_cell(code.strip())
        else:
            yield _picture(page.parent / picture, caption)
        start = block.end()
    yield _prose(text[start:])


def _prose(text: str) -> nbformat.NotebookNode:
    return v4.new_markdown_cell(re.sub(r"\]\((?!http|#|\.\./)", "](../docs/", text.strip()))


def _picture(file: Path, caption: str) -> nbformat.NotebookNode:
    shown = {"image/png": base64.b64encode(file.read_bytes()).decode(), "text/plain": caption}
    return v4.new_code_cell(
        f'from IPython.display import Image\n\nImage("{file.name}")',
        outputs=[v4.new_output("display_data", shown)],
    )


if __name__ == "__main__":
    for tutorial in sorted(ROOT.glob("docs/tutorial_*.md")):
        path_of(tutorial).parent.mkdir(exist_ok=True)
        nbformat.write(notebook_of(tutorial), path_of(tutorial))
