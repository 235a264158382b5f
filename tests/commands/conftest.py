import json
from pathlib import Path
from typing import NamedTuple

import pytest

from rlchest.cli.main import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, one_thread_by_default):
    """Runs a command line in a scratch folder, and expects this exit status."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more, status=0):
        outcome = Outcome(main([*line.split(), *map(str, more)]), *capsys.readouterr())
        assert outcome.status == status, outcome.err
        return outcome

    return run


@pytest.fixture
def sent(run, rng):
    """The bytes of the file ``file``. Its five bursts are in ``clean``, and after a channel in ``heard``."""
    Path("file").write_bytes(content := rng.bytes(5000))
    run("tx file -o clean")
    run("channel clean -o heard --snr 8 --cfo 15e3 --clock-ppm -20 --gain 0.2")
    return content
