"""Virtual time, and an event loop for each simulated process."""

import asyncio
import contextvars
import heapq
import itertools
from collections import deque

_TICK = 1e-6  # a timer is never early, so a wait for a deadline always gets past it
_MAX_STEPS = 2_000_000


class Violation(Exception):
    """The store broke a promise."""


def require(condition, harm):
    """Unlike `assert`, which only checks that a scenario went as it was staged."""
    if not condition:
        raise Violation(harm)


class Clock:
    """Runs events in order of time, and after each one the loops that it woke."""

    def __init__(self):
        self.now = 0.0
        self.steps = 0
        self.failure = None
        self.awake = deque()
        self._events = []
        self._order = itertools.count()

    def after(self, seconds, event, *args):
        heapq.heappush(self._events, (self.now + seconds, next(self._order), event, args))

    def fail(self, error):
        """End the run, even from a place where the store would catch an exception."""
        self.failure = self.failure or error

    def run_until(self, done):
        try:
            while True:
                while self.awake and not self.failure:
                    self.awake.popleft().run_ready()
                if self.failure:
                    raise self.failure
                if done():
                    return
                if not self._events:
                    raise Violation("a call hangs, with nothing left to wake it")
                self.now, _, event, args = heapq.heappop(self._events)
                event(*args)
        finally:
            asyncio._set_running_loop(None)

    def wait(self, seconds):
        rung = []
        self.after(seconds, rung.append, True)
        self.run_until(lambda: rung)


class _Timer:
    def __init__(self, when, callback, args):
        self.when, self._callback, self._args = when, callback, args
        self.cancelled = False

    def cancel(self):
        self.cancelled, self._callback, self._args = True, None, ()

    def run(self):
        if not self.cancelled:
            self._callback(*self._args)


class Loop(asyncio.AbstractEventLoop):
    """One process. While it is `stopped` none of its code runs, not even to clean up."""

    def __init__(self, clock):
        self.stopped = False
        self._clock = clock
        self._slept = 0.0
        self._context = contextvars.Context()
        self._ready = deque()
        self._overdue = []
        self._tasks = []  # held, or Python would run a crashed process's `finally` blocks

    def resume(self, slept=0.0):
        """`slept` seconds were spent in suspend, which a loop's clock does not count."""
        self.stopped = False
        self._slept += slept
        overdue, self._overdue = self._overdue, []
        for timer in overdue:
            self._ring(timer)
        self._clock.awake.append(self)

    def run_ready(self):
        asyncio._set_running_loop(self)
        ready, clock = self._ready, self._clock
        while ready and not self.stopped:
            context, callback, args = ready.popleft()
            clock.steps += 1
            if clock.steps > _MAX_STEPS:
                raise Violation("a call spins without ever ending")
            context.run(callback, *args)

    def close(self):
        """Unwind every task once the run is over."""
        self.stopped = False
        while tasks := [task for task in self._tasks if not task.done()]:
            self._tasks = tasks
            for task in tasks:
                task.cancel()
            self.run_ready()
        asyncio._set_running_loop(None)

    def time(self):
        return self._clock.now - self._slept

    def call_soon(self, callback, *args, context=None):
        """Returns no handle: the store cancels only timers, and this is the hottest call."""
        if not self._ready:
            self._clock.awake.append(self)
        self._ready.append((self._context if context is None else context, callback, args))

    def call_later(self, delay, callback, *args, context=None):
        return self.call_at(self.time() + delay, callback, *args, context=context)

    def call_at(self, when, callback, *args, context=None):
        timer = _Timer(when, callback, args)
        self._clock.after(max(0.0, when - self.time()) + _TICK, self._ring, timer)
        return timer

    def create_future(self):
        return asyncio.Future(loop=self)

    def create_task(self, coro, *, name=None, context=None):
        task = asyncio.Task(coro, loop=self, name=name, context=context)
        self._tasks.append(task)
        return task

    def get_debug(self):
        return False

    def call_exception_handler(self, context):
        """Only an error that nobody fetched comes here, whenever Python frees its task."""

    def _ring(self, timer):
        if timer.cancelled:
            return
        if self.stopped:
            self._overdue.append(timer)
        elif timer.when > self.time():
            self._clock.after(timer.when - self.time() + _TICK, self._ring, timer)
        else:
            self.call_soon(timer.run)
