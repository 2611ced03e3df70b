"""A MkDocs hook that turns the manual's LaTeX into MathML, so the site loads no outside script."""

import html
import re

from latex2mathml.converter import convert

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(content: str, **_: object) -> str:
    def mathml(found: re.Match[str]) -> str:
        tag, latex = found.groups()
        formula = convert(html.unescape(latex), display="block" if tag == "div" else "inline")
        return f'<{tag} class="arithmatex">{formula}</{tag}>'

    return _FORMULA.sub(mathml, content)
