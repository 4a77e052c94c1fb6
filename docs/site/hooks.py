"""Turn the formulas into MathML as the site is built, so that it needs no script to show them."""

import html
import re
from typing import Any

from latex2mathml.converter import convert

FORMULA = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)


def on_post_page(output: str, **_: Any) -> str:
    def mathml(match: re.Match[str]) -> str:
        math = convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")
        return re.sub(r"<mi>(log|exp)</mi>", r'<mo lspace="0.17em" rspace="0.1em">\1</mo>', math)

    return FORMULA.sub(mathml, output)
