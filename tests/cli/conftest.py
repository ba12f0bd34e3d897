import pytest

from torchdenoise._cli import main


@pytest.fixture
def call(capsys):
    """Run the command in this process: its exit status, and all that it printed."""

    def run(line, *more):
        status = main([*line.split(), *more])
        return status, "".join(capsys.readouterr())

    return run
