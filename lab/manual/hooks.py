"""MkDocs hooks that lay the site out as the repository is laid out, and keep it offline.

The pages are read in both places, and link to files outside docs/. With the same layout, one relative link serves both.
"""

import logging
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page
from pygments.formatters import HtmlFormatter

sys.path.insert(0, str(Path(__file__).parents[2]))  # document this checkout, whatever is installed

from lab.manual import reference  # noqa: E402

LINK = re.compile(r"\]\((?![a-z]+:)([^)#\s]+)")  # its target, unless that is on another host or on the same page
LONE_LINK_TO_A_SCRIPT = re.compile(r"^\[[^\]]+\]\(([^)]+\.py)\)$", re.MULTILINE)
TABLE_ROW = re.compile(r"^\|.*", re.MULTILINE)
INLINE_CODE = re.compile(r"`[^`]+`")
# What a browser fetches unasked. An <a> is followed only on a click.
FOREIGN_ASSET = re.compile(r"""<(?!a\s)\w+\s[^>]*?\b(?:src|href)=["']((?:https?:)?//[^"']+)""")
PICTURES = {".png", ".jpg", ".jpeg", ".gif", ".svg", ".webp"}
LANGUAGES = {".py": "python", ".toml": "toml", ".yml": "yaml", ".cff": "yaml"}

log = logging.getLogger("mkdocs.hooks")


class Listing(File):
    """A text file that is not Markdown, such as a script or the licence, shown as a page."""

    def is_documentation_page(self) -> bool:
        return True


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """The theme's files, the reference, the pages of docs/ and of the navigation, and whatever those link to."""
    site = Files(file for file in files if file.src_dir != config.docs_dir)
    site.append(_generated("css/manual.css", _style(), config))
    for name, markdown in reference.pages().items():
        site.append(_generated(f"reference/{name}.md", markdown, config))

    root = _root(config)
    listed = [root / name for name in _names_in(config.nav) if (root / name).is_file()]
    unlisted = [page for page in sorted(Path(config.docs_dir).glob("*.md")) if page not in listed]
    for path in _with_linked_files(listed + unlisted, root):
        site.append(_site_file(path, config))

    if unlisted:
        names = [page.relative_to(root).as_posix() for page in unlisted]
        log.info("Not in the nav of mkdocs.yml, so listed under More: %s", ", ".join(names))
        config.nav = [*(config.nav or []), {"More": names}]
    return site


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, **_: Any) -> str:
    """Shows a script in full under a line that only links to it, and reads tables as GitHub does."""
    folder = (_root(config) / page.file.src_uri).parent

    def with_script(link: re.Match) -> str:
        script = folder / link[1]
        if not script.is_file():
            return link[0]  # MkDocs reports the broken link
        return f"{link[0]}\n\n{_fenced(script)}"

    markdown = TABLE_ROW.sub(_with_plain_bars, markdown)
    return LONE_LINK_TO_A_SCRIPT.sub(with_script, markdown)


def on_post_page(html: str, page: Page, **_: Any) -> None:
    for address in FOREIGN_ASSET.findall(html):
        if address == page.canonical_url:  # a site that is served names each page's own address
            continue
        log.warning("%s loads %s from another host, but the manual must work offline.", page.file.src_uri, address)


def _with_plain_bars(row: re.Match) -> str:
    """In a table's code, GitHub needs a backslash before a bar, and MkDocs would show it."""
    return INLINE_CODE.sub(lambda code: code[0].replace("\\|", "|"), row[0])


def _root(config: MkDocsConfig) -> Path:
    return Path(config.docs_dir).parent


def _names_in(nav: Any) -> Iterator[str]:
    if isinstance(nav, str):
        yield nav
    elif isinstance(nav, dict):
        yield from _names_in(list(nav.values()))
    elif nav:
        for entry in nav:
            yield from _names_in(entry)


def _with_linked_files(pages: list[Path], root: Path) -> list[Path]:
    """`pages`, and the repository's files that can be reached from them by links."""
    found = list(pages)
    for page in found:  # the list grows while it is read
        if page.suffix != ".md":
            continue
        for target in LINK.findall(page.read_text(encoding="utf-8")):
            path = Path(os.path.normpath(page.parent / target))
            if path.is_file() and path.is_relative_to(root) and path not in found:
                found.append(path)
    return found


def _site_file(path: Path, config: MkDocsConfig) -> File:
    name = path.relative_to(_root(config)).as_posix()
    place = (name, str(_root(config)), config.site_dir, config.use_directory_urls)
    inclusion = InclusionLevel.NOT_IN_NAV  # that is, it need not be there
    if path.suffix == ".md" or path.suffix in PICTURES:
        return File(*place, inclusion=inclusion)
    try:
        listing = f"# {name}\n\n{_fenced(path)}"
    except UnicodeDecodeError:  # such as weights, which are offered as they are
        return File(*place, inclusion=inclusion)
    file = Listing(*place, dest_uri=f"{name}.html", inclusion=inclusion)
    file.content_string = listing
    return file


def _generated(name: str, text: str, config: MkDocsConfig) -> File:
    file = File(name, None, config.site_dir, config.use_directory_urls)
    file.content_string = text
    return file


def _style() -> str:
    colours = HtmlFormatter().get_token_style_defs(".highlight")
    return Path(__file__).with_name("manual.css").read_text(encoding="utf-8") + "\n".join(colours)


def _fenced(path: Path) -> str:
    language = LANGUAGES.get(path.suffix, "text")
    return f"````{language}\n{path.read_text(encoding='utf-8').rstrip()}\n````"
