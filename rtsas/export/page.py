"""An HTML page that needs no other file and runs no script."""

import base64
import io
from html import escape
from pathlib import Path

from PIL import Image

from rtsas.errors import printable

_STYLE = """
body{font:15px/1.45 system-ui,sans-serif;color:#1c232b;background:#fff;max-width:1060px;margin:24px auto;padding:0 16px}
h1{font-size:24px;margin:0;overflow-wrap:anywhere}h2{font-size:16px;margin:20px 0 6px}p,ul{margin:4px 0}
.quiet,dt{color:#5b6673}img{width:100%;display:block;margin:10px 0;border-radius:6px}
dl,.charts{display:grid;grid-template-columns:repeat(auto-fit,minmax(240px,1fr));gap:10px 20px;margin:16px 0}
dt{font-size:13px}dd{margin:0;font-weight:600}
.warnings{background:#fff6e0;border-left:4px solid #d99100;padding:8px 12px 8px 30px}
svg{max-width:420px}svg text{font-size:11px;fill:#5b6673}.rule{stroke:#e1e5ea}
.band{fill:#d99100;stroke:#d99100;opacity:.18}
table{border-collapse:collapse;margin:16px 0}
td,th{text-align:left;padding:3px 18px 3px 0;border-bottom:1px solid #e1e5ea}
.pass td:last-child{color:#1a7f4b}.fail{color:#b3261e;font-weight:600}
.line{fill:none;stroke:#1f6fa8;stroke-width:1.8;stroke-linecap:round}
"""


def write_page(path: Path, title: str, body: str) -> None:
    """`body` is markup, and `title` is not."""
    path.write_text(
        f"""<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{text(title)}</title><style>{_STYLE}</style>
{body}
</html>
""",
        encoding="utf-8",
    )


def picture(image: Image.Image, words: str) -> str:
    image.save(data := io.BytesIO(), "PNG", compress_level=3)
    return f'<img alt="{words}" src="data:image/png;base64,{base64.b64encode(data.getvalue()).decode()}">'


def listing(items: list[str], style: str) -> str:
    return f'<ul class="{style}">{"".join(f"<li>{text(item)}</li>" for item in items)}</ul>'


def text(words: object) -> str:
    return escape(printable(words))
