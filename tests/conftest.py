import pytest

from hcvopt.cli import main


@pytest.fixture
def run(capfd, tmp_path, monkeypatch):
    """Run a command line in an empty folder, check its exit status, and return what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HCVOPT_DEBUG", "1")

    def command(line, *more, status=0):
        with pytest.raises(SystemExit) as stop:
            main([*line.split(), *map(str, more)])
        printed = capfd.readouterr()
        assert stop.value.code == status, printed
        return printed

    return command
