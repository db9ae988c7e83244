"""The command on a pseudo-terminal, and the screen that a person would see."""

import contextlib
import os
import select
import subprocess
import termios
import time

import pyte

from .commands import COMMAND, environment

LEFT, UP = "\x1b[D", "\x1b[A"


class Terminal:
    def __init__(self, *arguments, columns=160, **variables):
        self._master, self._slave = os.openpty()
        termios.tcsetwinsize(self._slave, (60, columns))
        self._modes = termios.tcgetattr(self._slave)
        self.screen = pyte.Screen(columns, 60)
        self._stream = pyte.ByteStream(self.screen)
        self.popen = subprocess.Popen(
            [*COMMAND, *map(str, arguments)],
            stdin=self._slave,
            stdout=self._slave,
            stderr=self._slave,
            env=environment(None, TERM="xterm-256color", NO_COLOR="", **variables),
            start_new_session=True,
        )

    @property
    def lines(self):
        return [line.rstrip() for line in self.screen.display if line.strip()]

    def type(self, text):
        os.write(self._master, text.encode())

    def paste(self, text):
        self.type(f"\x1b[200~{text}\x1b[201~\r")

    def _read(self, seconds):
        while select.select([self._master], [], [], seconds)[0]:
            self._stream.feed(os.read(self._master, 1 << 16))
            seconds = 0

    def expect(self, text, count=1):
        """The last line that holds the text, once that many do."""
        deadline = time.monotonic() + 30
        while len(found := [line for line in self.lines if text in line]) < count:
            assert time.monotonic() < deadline, "\n".join(self.lines)
            self._read(0.1)
        return found[-1]

    def finish(self):
        """Its exit status, once it has given the terminal back as it found it."""
        deadline = time.monotonic() + 30
        while self.popen.poll() is None:
            assert time.monotonic() < deadline, "\n".join(self.lines)
            self._read(0.1)
        self._read(0)
        assert termios.tcgetattr(self._slave) == self._modes
        return self.popen.returncode

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with contextlib.suppress(ProcessLookupError):
            self.popen.kill()
        self.popen.wait()
        os.close(self._master)
        os.close(self._slave)
