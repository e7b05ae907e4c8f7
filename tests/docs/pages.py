"""The pages of the manual, and the commands and links in them."""

import re
import shlex
from pathlib import Path

from pit30m_retrieval.cli.usage import COMMANDS

ROOT = Path(__file__).parents[2]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])

_FENCED = re.compile(r"^ *```(\w*)\n(.*?)^ *```", re.MULTILINE | re.DOTALL)
_INDENTED = re.compile(r"(?<=\n\n)(?: {4}.*\n)+")
_SPAN = re.compile(r"`([^`]+)`")
_VERB = f"(?:{'|'.join(COMMANDS)})"
# Behind `sbatch --wrap`, a quote ends the command. Some pages leave the program's name out.
_COMMAND = re.compile(
    rf"(?<=')pit30m-retrieval ({_VERB} [^']*)"
    rf"|pit30m-retrieval +({_VERB}(?: .*|$))"
    rf"|^({_VERB}(?: +[^\sA-Z]+=.*| +#.*))"
)


def commands(text):
    """The words of each command, and whether it stands in a sentence or table, not in a block."""
    blocks = [code for language, code in _FENCED.findall(text) if language in ("sh", "bash", "")]
    blocks += _INDENTED.findall(prose := _FENCED.sub("", text))
    lines = [(line, False) for line in "".join(blocks).replace("\\\n", " ").splitlines()]
    for line, is_inline in lines + [(span, True) for span in _SPAN.findall(prose)]:
        if found := _COMMAND.search(" ".join(line.split())):
            yield shlex.split(found[found.lastindex], comments=True), is_inline


def links(text):
    prose = _SPAN.sub("code", _FENCED.sub("", text))
    found = re.findall(r'\]\(([^)\s]+)|^\[[^]]+\]: (\S+)|(?:src|href)="([^"]+)', prose, re.M)
    return [link for link in map("".join, found) if not re.match(r"\w+:", link)]


def anchors(text):
    """As GitHub makes them from the headings."""
    made = []
    for heading in re.findall(r"^#+ (.+)", _FENCED.sub("", text), re.MULTILINE):
        words = re.sub(r"\]\([^)]*\)|[^\w -]", "", heading.strip().lower())
        made.append(words.replace(" ", "-"))
    return {f"{one}-{n}" if (n := made[:at].count(one)) else one for at, one in enumerate(made)}
