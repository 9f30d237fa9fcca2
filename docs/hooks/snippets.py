"""Fails a strict build if a snippet marker reaches a page, in place of the file that it names."""

import html
import logging
import re

TAG = re.compile(r"<[^>]*>")
MARKER = re.compile(r"-\s*8\s*<\s*-.*")
"""It also finds a marker into which a formatter has put spaces."""

log = logging.getLogger("mkdocs.hooks.snippets")


def on_page_content(content, page, **_):
    """Warn of each marker in the text that a reader would see."""
    for marker in MARKER.findall(html.unescape(TAG.sub("", content))):
        log.warning("%s: a snippet was not included: %s", page.file.src_uri, marker)
