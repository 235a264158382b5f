"""Where Companion, its interpreter and the blocks' entries are. It imports nothing that may be broken."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from rlchest.errors import InputError

PACKAGE = Path(__file__).resolve().parents[2]
ENTRIES = "rlchest_*.block.yml"
INSTALL_GNURADIO = "install GNU Radio 3.10 (on Debian and Ubuntu: apt-get install gnuradio)"
GTK = "import gi; gi.require_version('Gtk', '3.0')"
INSTALL_GTK = "install it (on Debian and Ubuntu: apt-get install gir1.2-gtk-3.0)"


def shipped_folder(name: str) -> Path:
    """``grc`` or ``examples``: inside the package once installed, and at the top of a checkout."""
    return PACKAGE / name if (PACKAGE / name).is_dir() else PACKAGE.parents[1] / name


def companion_script() -> str:
    """This interpreter's own comes first, since a conda environment's need not be the one on PATH."""
    own = [os.path.join(prefix, "bin") for prefix in (sys.prefix, sys.base_prefix)]
    if script := shutil.which("gnuradio-companion", path=os.pathsep.join([*own, *os.get_exec_path()])):
        return script
    raise InputError(f"gnuradio-companion is not on PATH; {INSTALL_GNURADIO}")


def companion_python() -> str:
    """The interpreter that GNU Radio belongs to: the one in Companion's first line."""
    with open(path := companion_script(), errors="replace") as script:
        line = script.readline()
    words = line[2:].split() if line.startswith("#!") else []
    name = next((word for word in words if "python" in Path(word).name), "python3")
    return shutil.which(name, path=os.path.dirname(path)) or shutil.which(name) or name


def ask(python: str, code: str, *, isolated: bool = False) -> tuple[bool, str]:
    """Run code in another process. Returns whether it worked, and the last line of its output or its error."""
    command = [python, *["-I"] * isolated, "-c", code]
    try:
        done = subprocess.run(command, capture_output=True, text=True, cwd="/", timeout=60)
    except (OSError, subprocess.TimeoutExpired) as error:
        return False, str(error)
    lines = (done.stderr if done.returncode else done.stdout).strip().splitlines()
    return done.returncode == 0, lines[-1] if lines else f"exit status {done.returncode}"


def block_folders(python: str) -> list[Path]:
    """The folders that Companion reads, the user's own first. They differ between releases, so it is asked."""
    worked, answer = ask(
        python,
        "import inspect, os; from gnuradio import gr; from gnuradio.grc.core.Config import Config\n"
        "wanted = inspect.signature(Config).parameters\n"
        "known = dict(version=gr.version(), prefs=gr.prefs(), install_prefix=gr.prefix())\n"
        "config = Config(**{name: value for name, value in known.items() if name in wanted})\n"
        "print(os.pathsep.join([config.hier_block_lib_dir, *config.block_paths]))",
    )
    if not worked:
        raise InputError(f"{python} cannot load GNU Radio Companion ({answer}); {INSTALL_GNURADIO}")
    return [Path(folder) for folder in answer.split(os.pathsep)]
