import pytest

from rendezvous.cli import main


@pytest.fixture
def command(monkeypatch, capfd):
    """Runs in this process, and returns the status, stdout and stderr."""
    monkeypatch.setattr("rendezvous.cli.start_logging", lambda: None)

    def run(*arguments):
        monkeypatch.setattr("sys.argv", ["rendezvous", *map(str, arguments)])
        with pytest.raises(SystemExit) as exit:
            main()
        return exit.value.code, *capfd.readouterr()

    return run
