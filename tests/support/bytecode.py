import compileall
from pathlib import Path

import rendezvous


def write_bytecode():
    """Where Python is told to write no bytecode, every child would compile the package anew."""
    compileall.compile_dir(Path(rendezvous.__file__).parent, quiet=2)
