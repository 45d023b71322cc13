"""Pieces of work that take turns, so that they can share a call of a network.

Each slice or file has its own estimates, and takes its own way through a task. So each has a thread, and gives way to
the next before it calls a network. Only one runs at a time, and always in the same order: they need no locks, and meet
in the same calls on every run. None may hold a lock while it gives way.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field
from threading import Semaphore, Thread
from typing import Any, TypeVar

from pnp.errors import Cancelled

Value = TypeVar("Value")

MOST_MEMBERS = 16


@dataclass
class _Team:
    outer: "_Team | None"  # that of the member who started this one
    size: int
    calls: list[Any] = field(default_factory=list)  # that its members are waiting to make
    handed_back: Semaphore = field(default_factory=lambda: Semaphore(0))
    errors: list[BaseException] = field(default_factory=list)  # the first ends the work of all
    load: float = 0.0  # the share of the GPU's room that is taken


@dataclass(eq=False)
class _Member:
    team: _Team
    turn: Semaphore = field(default_factory=lambda: Semaphore(0))
    is_done: bool = False
    is_alone: bool = False
    value: Any = None


_current: ContextVar[_Member | None] = ContextVar("member", default=None)


def in_lockstep(work: Callable[[int], Value], positions: Sequence[int]) -> list[Value]:
    """`work` of each position."""
    if len(positions) < 2:
        return [work(position) for position in positions]
    starter = _current.get()
    team = _Team(starter.team if starter else None, len(positions))
    members = [_Member(team) for _ in positions]

    def run(member: _Member, position: int) -> None:
        member.turn.acquire()
        _current.set(member)
        try:
            stop_if_ended()
            member.value = work(position)
        except BaseException as error:
            team.errors.append(error)
        member.is_done = True
        team.handed_back.release()

    for member, position in zip(members, positions, strict=True):
        Thread(target=copy_context().run, args=(run, member, position), daemon=True).start()
    while running := [member for member in members if not member.is_done]:
        for member in running:
            _give_turn(member)
    if team.errors:
        raise team.errors[0]
    return [member.value for member in members]


def _give_turn(member: _Member) -> None:
    member.turn.release()
    try:
        member.team.handed_back.acquire()
    except KeyboardInterrupt as interrupt:  # it reaches only this thread, and the members have files to clear away
        member.team.errors.append(interrupt)
        member.team.handed_back.acquire()


def give_way() -> None:
    """Each other member has a turn."""
    member = _current.get()
    assert member is not None
    member.team.handed_back.release()
    member.turn.acquire()
    stop_if_ended()


def stop_if_ended() -> None:
    member = _current.get()
    team = member.team if member else None
    while team is not None:
        if team.errors:
            raise Cancelled("The work was cancelled.")
        team = team.outer


def waiting_calls() -> list[Any] | None:
    """The list in which the members leave theirs. None for work that is done alone."""
    member = _current.get()
    return None if member is None or member.is_alone else member.team.calls


def team_size() -> int:
    member = _current.get()
    return 1 if member is None or member.is_alone else member.team.size


@contextmanager
def alone() -> Iterator[None]:
    """The others wait until this is over."""
    member = _current.get()
    if member is None or member.is_alone:
        yield
        return
    member.is_alone = True
    try:
        yield
    finally:
        member.is_alone = False


@contextmanager
def taking_room(share: float) -> Iterator[None]:
    """Waits until this share of the GPU is free. Work that could have no company of its size is done alone."""
    member = _current.get()
    if member is None or share > 1 / 2:
        with alone():
            yield
        return
    while member.team.load + share > 1:
        give_way()
    member.team.load += share
    try:
        yield
    finally:
        member.team.load -= share
