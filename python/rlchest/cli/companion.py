"""``gr-rlchest companion``"""

import argparse
import os
import shutil
import site
import sys
from pathlib import Path

from rlchest.cli.setup.installation import (
    ENTRIES,
    GTK,
    INSTALL_GTK,
    PACKAGE,
    ask,
    block_folders,
    companion_python,
    companion_script,
    shipped_folder,
)
from rlchest.errors import InputError, note

# Companion runs flowgraphs with its own interpreter. This stands in for the blocks there. It adds our folders at
# the end of the path, and only when the blocks are imported, so no other program of that interpreter changes.
_STAND_IN = '''\
"""Written by `gr-rlchest companion --register`; `--unregister` removes it."""

import site

for _folder in {folders!r}:
    site.addsitedir(_folder)
with open({module!r}, encoding="utf-8") as _file:
    exec(compile(_file.read(), _file.name, "exec"))
'''


def configure(parser: argparse.ArgumentParser) -> None:
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("flowgraphs", nargs="*", default=[], metavar="FILE.grc", help="flowgraphs or examples to open")
    choice.add_argument(
        "--register", action="store_true", help="let a plain gnuradio-companion list and run the blocks"
    )
    choice.add_argument("--unregister", action="store_true", help="undo that")


def run(args: argparse.Namespace) -> int:
    if args.register or args.unregister:
        return _register(undo=args.unregister)
    script = companion_script()
    if not ask(sys.executable, "from gnuradio import gr")[0]:
        raise InputError("this Python cannot import GNU Radio; 'gr-rlchest doctor' gives the cure")
    flowgraphs = list(map(_located, args.flowgraphs))
    if sys.platform == "linux" and not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
        raise InputError("Companion needs a display, and none is set; run it from a desktop, or through 'ssh -X'")
    if not ask(sys.executable, GTK)[0]:
        raise InputError(f"Companion cannot load GTK; {INSTALL_GTK}")
    folders = [str(shipped_folder("grc")), *filter(None, [os.environ.get("GRC_BLOCKS_PATH")])]
    # Started by this interpreter, Companion runs flowgraphs with it too.
    command = [sys.executable, script, *flowgraphs]
    os.execve(sys.executable, command, {**os.environ, "GRC_BLOCKS_PATH": os.pathsep.join(folders)})


def _located(name: str) -> str:
    """A flowgraph of the user's, or else the example of that name."""
    examples = shipped_folder("examples")
    for path in (Path(name), examples / name.removeprefix("examples/")):
        if path.is_file():
            return str(path)
    raise InputError(f"there is no flowgraph {name}; the examples are in {examples}")


def _register(undo: bool) -> int:
    python = companion_python()
    entries = block_folders(python)[0] / "rlchest"
    _, user_site = ask(python, "import site; print(site.getusersitepackages())")
    stand_in = Path(user_site) / "gnuradio" / "rlchest"
    if not undo and ask(python, "import sys; print(sys.version_info[:2])")[1] != str(sys.version_info[:2]):
        raise InputError(f"Companion runs {python}, another version of Python; 'gr-rlchest doctor' gives the cure")
    for old in entries.glob(ENTRIES):
        old.unlink()
    module = PACKAGE.parent / "gnuradio" / "rlchest" / "__init__.py"
    installed_there = module.parent == stand_in.resolve()  # by `pip install --user`, so no stand-in is needed
    if undo:
        if not installed_there:
            shutil.rmtree(stand_in, ignore_errors=True)
        note("Companion no longer lists the blocks")
        return 0
    entries.mkdir(parents=True, exist_ok=True)
    for entry in shipped_folder("grc").glob(ENTRIES):
        shutil.copy(entry, entries)
    if not installed_there:
        stand_in.mkdir(parents=True, exist_ok=True)
        folders = [str(PACKAGE.parent), *(each for each in site.getsitepackages() if each.startswith(sys.prefix))]
        (stand_in / "__init__.py").write_text(_STAND_IN.format(folders=folders, module=str(module)), encoding="utf-8")
    note(f"registered the blocks in {entries} and {stand_in}; do it again after an upgrade")
    return 0
