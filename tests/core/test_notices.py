"""No notice is made as bare text, whose level would have to be guessed from its wording."""

import ast
import re
from pathlib import Path

import dwimaps

_TAKES_NOTICES = re.compile(r"(announce|add_notices|(notices|said)\.(append|insert))$")


def test_every_notice_is_given_its_level():
    bare = [
        f"{path.name}:{call.lineno}"
        for path in Path(dwimaps.__file__).parent.rglob("*.py")
        for call in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(call, ast.Call) and _TAKES_NOTICES.search(ast.unparse(call.func))
        for text in call.args
        if isinstance(text, ast.JoinedStr) or isinstance(getattr(text, "value", None), str)
    ]
    assert bare == []
