"""Whether a link is alive: something comes from the peer, and it reads what we send.

Time is counted in beats and never measured, so that a pause of our own does not condemn the peer.
"""

import enum

BEATS_TO_DEATH = 6
"""There are this many beats within `dead_after`. A live peer sends at least every second beat."""

_PATIENT_BEATS = 20
_TRIAL_BEATS = 2
_PATIENCE_FACTOR = 6
"""A crawling line drops a packet in four, and TCP doubles its wait with each. This allows six."""


class Plea(enum.IntEnum):
    """Why a peer asks for patience."""

    OTHER_LINK_CRAWLS = 0
    THIS_LINK_CRAWLS = 1
    TRIAL = 2
    """Its first bulk follows. On a very slow line that may be lost, and hold up any later plea."""


class Pulse:
    def __init__(self) -> None:
        self._beats = 0
        self._silent_beats = 0
        self._unread_beats = 0
        self._patient_until = 0
        self._peer_crawls_until = 0
        self._next_plea = 0

    @property
    def does_peer_crawl(self) -> bool:
        """Whether the peer has said that what it sends us fills a very slow line."""
        return self._beats < self._peer_crawls_until

    def beat(self, *, has_heard: bool, is_unread: bool) -> None:
        if not has_heard and self._beats < self._patient_until:  # The next plea is held up too.
            self._patient_until += 1
        self._beats += 1
        self._silent_beats = 0 if has_heard else self._silent_beats + 1
        self._unread_beats = self._unread_beats + 1 if is_unread else 0

    def note_reading(self) -> None:
        self._unread_beats = 0

    def plead(self) -> bool:
        """Our line is full, so be patient. True if it is time to ask the peer for the same."""
        if self._beats < self._next_plea:
            return False
        self._next_plea = self._beats + _PATIENT_BEATS // 4
        self._patient_until = self._beats + _PATIENT_BEATS
        return True

    def hear_plea(self, plea: int) -> None:
        beats = _TRIAL_BEATS if plea == Plea.TRIAL else _PATIENT_BEATS
        self._patient_until = max(self._patient_until, self._beats + beats)
        if plea == Plea.THIS_LINK_CRAWLS:
            self._peer_crawls_until = self._beats + _PATIENT_BEATS // 2

    def cause_of_death(self) -> str | None:
        factor = _PATIENCE_FACTOR if self._beats < self._patient_until else 1
        if self._silent_beats >= factor * (BEATS_TO_DEATH - 1):
            return "it fell silent"
        return "it stopped reading" if self._unread_beats > factor * BEATS_TO_DEATH else None
