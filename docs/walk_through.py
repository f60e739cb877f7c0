"""Follow a page of the manual as a reader would. The tests and make_pictures.py both do."""

import re
import shlex
from pathlib import Path

_BLOCK = re.compile(r"^```(sh|python|toml)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def commands(block):
    """The arguments of each call of dwimaps in a block of shell."""
    lines = block.replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("dwimaps ")]


def follow(text, run):
    """Do a page's blocks in their order, in the current folder.

    `run` takes a command's arguments. A TOML block is saved under the name in its first line.
    """
    namespace = {"__name__": "example"}
    for language, block in _BLOCK.findall(text):
        if language == "toml":
            Path(block.splitlines()[0].removeprefix("# ")).write_text(block, encoding="utf-8")
        elif language == "python":
            exec(block, namespace)
        else:
            for command in commands(block):
                run(*command)
    return namespace
