"""Run the tutorials, and regenerate their output blocks and images.

    python docs/build_tutorials.py [PAGE ...]

A page's blocks run in order, in an empty directory. The line before a block gives its type:

- After "... as `name`:", it is saved under that name.
- After `<!-- output -->`, it shows what the block above printed. `<!-- output with notes -->`
  adds the notes and warnings. If another processor's draws would move its numbers, the comment
  says how far, as in `<!-- output, within 2% or 0.001 -->`.
- After `<!-- not run -->`, it is only shown.
- Else `sh` holds incomeabc commands, and `python` is a notebook's cell.

The image `images/name.png` is the file of that name which the page's code wrote.
"""

import ast
import contextlib
import io
import re
import shlex
import sys
import tempfile
import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from PIL import Image
from typer.testing import CliRunner

from incomeabc.cli import app

TUTORIAL_DIRECTORY = Path(__file__).parent / "tutorials"
PAGES = sorted(page for page in TUTORIAL_DIRECTORY.glob("*.md") if page.stem != "index")
BLOCK = re.compile(r"^(?P<lead>.*)\n+```(?P<language>\w+)\n(?P<code>(?s:.*?))^```$", re.M)
_SAVE_AS = re.compile(r"as\s`([^`]+)`:$")
_IMAGE_LINK = re.compile(r"!\[[^\]]*\]\(images/([^)]+)\)")
_NOTE_OR_WARNING = re.compile(r"^(?:\S+: )?(?:note|warning): .*(?:\n .*)*", re.M)
_COLUMNS = 100


class BlockOutput(NamedTuple):
    text: str
    notes: str = ""


def run_page(page: Path, directory: Path) -> list[tuple[re.Match[str], str]]:
    """Run `page` in `directory`, and return each output block with its expected content."""
    outputs, output = [], BlockOutput("")
    variables: dict[str, Any] = {}
    with contextlib.chdir(directory):
        for block in BLOCK.finditer(page.read_text()):
            lead, language, code = block.groups()
            if lead.startswith("<!-- output"):
                outputs.append((block, output.notes * ("with notes" in lead) + output.text))
            elif save_match := _SAVE_AS.search(lead):
                Path(save_match[1]).write_text(code)
            elif lead == "<!-- not run -->":
                continue
            elif language == "sh":
                output = _run_commands(code)
            elif language == "python":
                output = _run_cell(code, variables)
            else:
                raise ValueError(f"{page.name}: cannot classify the block after '{lead}'")
    return outputs


def find_images(page: Path, directory: Path) -> dict[str, Path | None]:
    """Map each image of `page` to the file that its run wrote in `directory`, or None."""
    return {
        name: next(directory.rglob(name), None) for name in _IMAGE_LINK.findall(page.read_text())
    }


def _run_commands(code: str) -> BlockOutput:
    text, notes = "", []
    for line in code.replace("\\\n", " ").splitlines():
        program, *arguments = shlex.split(line, comments=True)
        if program != "incomeabc":
            raise ValueError(f"expected an incomeabc command, got: {line}")
        result = CliRunner().invoke(app, arguments, catch_exceptions=False)
        if result.exit_code:
            raise RuntimeError(f"{line}\n{result.output}")
        text += result.stdout
        notes += _NOTE_OR_WARNING.findall(result.stderr)
    return BlockOutput(text, _wrap_lines(" ".join(note.split()) for note in notes))


def _run_cell(code: str, variables: dict[str, Any]) -> BlockOutput:
    """As in a notebook, the value of the last line is shown."""
    *first, last = ast.parse(code).body
    with contextlib.redirect_stdout(io.StringIO()) as out:
        exec(compile(ast.Module(first, []), "<cell>", "exec"), variables)
        exec(compile(ast.Interactive([last]), "<cell>", "single"), variables)
    return BlockOutput(_wrap_lines(out.getvalue().splitlines()))


def _wrap_lines(lines: Iterable[str]) -> str:
    """Wrap `lines` as a terminal would, since a code block does not."""
    return "".join(f"{textwrap.fill(line, _COLUMNS, break_on_hyphens=False)}\n" for line in lines)


def update_page(page: Path) -> None:
    text = page.read_text()
    with tempfile.TemporaryDirectory() as directory:
        for block, output in reversed(run_page(page, Path(directory))):
            text = text[: block.start("code")] + output + text[block.end("code") :]
        for name, image_path in find_images(page, Path(directory)).items():
            if image_path is None:
                sys.exit(f"{page.name} shows {name}, which its code does not write.")
            # A palette makes the file much smaller.
            quantized = (
                Image.open(image_path).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
            )
            quantized.save(TUTORIAL_DIRECTORY / "images" / name, optimize=True)
    page.write_text(text)


if __name__ == "__main__":
    for page_path in map(Path, sys.argv[1:] or PAGES):
        update_page(page_path.resolve())
