"""Short tables of names and values, for terminals and notebooks."""

import html


def text_table(title: str, rows: list[tuple[str, str]]) -> str:
    width = max(len(name) for name, _ in rows)
    return "\n".join([title, *(f"  {name:<{width}}  {value}" for name, value in rows)])


def html_table(title: str, rows: list[tuple[str, str]]) -> str:
    left = 'style="text-align:left"'
    body = "".join(
        f"<tr><th {left}>{html.escape(name)}</th><td {left}>{html.escape(value)}</td></tr>"
        for name, value in rows
    )
    return f"<table><caption {left}><b>{html.escape(title)}</b></caption>{body}</table>"
