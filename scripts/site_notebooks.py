"""A MkDocs hook that makes a page of each notebook, from its stored output. Nothing is executed.

The docs link to a notebook as ../notebooks/NAME.ipynb, which works in the repository. On the site
such a link leads to the notebook's page.
"""

import base64
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"
LINK_FROM_DOCS = re.compile(r"\]\(\.\./(notebooks/\w+)\.ipynb\)")
LINK_BETWEEN_NOTEBOOKS = re.compile(r"\]\((\w+)\.ipynb\)")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for path in sorted(NOTEBOOKS.glob("*.ipynb")):
        pictures: dict[str, bytes] = {}
        page = "\n\n".join(paragraphs(path, pictures))
        contents = {f"{path.stem}.md": page, path.name: path.read_bytes(), **pictures}
        for name, content in contents.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return LINK_FROM_DOCS.sub(r"](\1.md)", markdown)


def paragraphs(path: Path, pictures: dict[str, bytes]) -> Iterator[str]:
    """The notebook as Markdown. The pictures that it refers to are added to `pictures`."""
    _installation, *cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    for cell in cells:
        source = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            yield LINK_BETWEEN_NOTEBOOKS.sub(r"](\1.md)", source)
            continue
        yield f"```python\n{source}\n```"
        for output in cell.get("outputs", ()):
            data = output.get("data", {"text/plain": output.get("text", "")})
            if "image/png" in data:
                name = f"{path.stem}_{len(pictures) + 1}.png"
                pictures[name] = base64.b64decode("".join(data["image/png"]))
                yield f"![The figure that the code above draws]({name})"
            elif "text/markdown" in data:
                yield "".join(data["text/markdown"])
            elif text := "".join(data.get("text/plain", "")).rstrip():
                yield f"```text\n{text}\n```"
    yield (
        f"[Download this notebook]({path.name}). Its first cell, which is not shown here, "
        "[installs egpjax](../notebooks.md#running-a-notebook)."
    )
