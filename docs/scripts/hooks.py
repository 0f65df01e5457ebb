"""For mkdocs: the README as the home page, and copies of the files outside docs/ that the pages link to.

The pages' links are written for the repository, so that they work as plain Markdown. Here they are pointed at the site.
"""

import posixpath
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]

_LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")


def _in_site(path: str) -> str:
    if path == "README.md":
        return "index.md"
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    return f"repository/{path}" + ("" if path.endswith(".md") else ".txt")


def _in_repository(page: str) -> str:
    if page == "index.md":
        return "README.md"
    return page.removeprefix("repository/") if page.startswith("repository/") else f"docs/{page}"


def _target(page: str, link: str) -> str:
    return posixpath.normpath(posixpath.join(posixpath.dirname(_in_repository(page)), link))


def on_files(files: Files, config: Any) -> Files:
    files.append(File.generated(config, "index.md", abs_src_path=str(ROOT / "README.md")))
    pages = list(files.documentation_pages())
    for page in pages:  # which grows, as copied pages may link to more
        for path in (_target(page.src_uri, link) for link in _LINK.findall(page.content_string)):
            if (ROOT / path).is_file() and not files.get_file_from_path(_in_site(path)):
                files.append(copy := File.generated(config, _in_site(path), abs_src_path=str(ROOT / path)))
                pages += [copy] * copy.is_documentation_page()
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    here = page.file.src_uri
    return _LINK.sub(
        lambda link: posixpath.relpath(_in_site(_target(here, link[0])), posixpath.dirname(here)), markdown
    )
