import asyncio
import contextvars
import threading

import pytest

from ecstore.util.threads import DaemonExecutor, briefly


def test_every_call_gets_its_own_outcome_and_context():
    threads, number = DaemonExecutor(8, "test"), contextvars.ContextVar("number")

    async def call(value):
        number.set(value)
        return await threads.run(lambda: 5000 // number.get())

    async def call_all():
        return await asyncio.gather(*map(call, range(2000)), return_exceptions=True)

    error, *results = asyncio.run(call_all())
    assert isinstance(error, ZeroDivisionError)
    assert results == [5000 // value for value in range(1, 2000)]


def test_a_cancelled_call_does_not_start():
    threads, release, ran = DaemonExecutor(1, "test"), threading.Event(), []

    async def cancel_both():
        calls = [threads.run(release.wait), threads.run(ran.append, "queued")]
        tasks = [asyncio.create_task(call) for call in calls]
        await asyncio.sleep(0)
        for task in tasks:
            task.cancel()
        release.set()
        await threads.run(ran.append, "later")

    asyncio.run(cancel_both())
    assert ran == ["later"]


def test_a_thread_outlives_the_loop_that_called_it():
    threads, started, release = DaemonExecutor(1, "test"), threading.Event(), threading.Event()

    async def leave():
        task = asyncio.create_task(threads.run(lambda: started.set() or release.wait()))
        await asyncio.to_thread(started.wait)
        return task

    assert asyncio.run(leave()).cancelled()
    release.set()
    assert asyncio.run(threads.run(int, "7")) == 7


def test_stop_iteration_is_an_error_and_no_hang():
    with pytest.raises(RuntimeError, match="StopIteration"):
        asyncio.run(DaemonExecutor(1, "test").run(next, iter(())))


def test_brief_calls_keep_their_own_outcomes_and_contexts():
    number = contextvars.ContextVar("number")

    async def call(value):
        number.set(value)
        return await briefly(lambda: 5000 // number.get())

    async def call_all():
        return await asyncio.gather(*map(call, range(500)), return_exceptions=True)

    failure, *results = asyncio.run(call_all())
    assert isinstance(failure, ZeroDivisionError)
    assert results == [5000 // value for value in range(1, 500)]


def test_a_brief_call_that_hangs_holds_up_none_before_or_behind_it():
    release = threading.Event()

    async def call_around():
        calls = (int, "1"), (release.wait,), (int, "2"), (release.wait,), (int, "3")
        tasks = [asyncio.create_task(briefly(*call)) for call in calls]
        try:
            return await asyncio.wait_for(asyncio.gather(*tasks[::2]), 60)
        finally:
            release.set()

    assert asyncio.run(call_around()) == [1, 2, 3]
