"""The `rendezvous` command."""

import atexit
import gc
import sys
from typing import NoReturn

import typer

from ..errors import ConfigError, RendezvousError
from .commands import app
from .output import OutputClosedError, finish_notes, note, start_logging


def main() -> NoReturn:
    # Python's last collections would spend a fifth of a short command's time on its modules.
    atexit.register(gc.freeze)
    start_logging()
    try:
        status = app(args=sys.argv[1:] or ["--help"], prog_name="rendezvous", standalone_mode=False)
    except typer.TyperException as error:
        command = getattr(getattr(error, "ctx", None), "command_path", "rendezvous")
        note(f"{error.format_message().rstrip('.')}; see `{command} --help`", "error")
        status = error.exit_code
    except (RendezvousError, OutputClosedError) as error:
        note(str(error), "error")
        status = 2 if isinstance(error, ConfigError) else 1
    except (KeyboardInterrupt, typer.Abort):
        status = 1
    # After a failure the last line matters most. Otherwise a signal may be waiting for our exit.
    finish_notes(5.0 if status else 0.2)
    sys.exit(status or 0)
