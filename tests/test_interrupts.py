"""One Ctrl-C ends a run that never would, and the process can then exit."""

import subprocess
import sys

import pytest
from scanning import PATIENCE

MODELS = """
import os, signal, sys, threading, time
import jax.numpy as jnp
from jax import lax
import jaxpop as jp

def endless(x):
    return lax.while_loop(lambda y: y * y >= 0, jnp.cos, x)

keywords = {"state": {"x": 0.5}, "params": {"r": 1.0}}
model = jp.Map(lambda s, p: p.r * endless(s.x), **keywords)
pair = jp.Map(lambda s, p: (p.r * endless(s.x), s.y / 2), state={"x": 0.5, "y": 1}, params={"r": 1})
flow = jp.Flow(lambda s, p: p.r * endless(s.x), **keywords)
on_xla = jp.Map(lambda s, p: p.r * endless(s.x) + jnp.fft.fft(s.x[None]).real[0], **keywords)

def calls():
    '''Where each thread is, unless it waits or compiles.'''
    return {
        (frame, frame.f_lasti)
        for thread, frame in sys._current_frames().items()
        if thread != threading.get_ident()
        and frame.f_code.co_name not in ("wait", "_worker", "compiled", "program")
        and not any(word in str(frame.f_code) for word in ("llvmlite", "_compile", "threading"))
    }

def interrupt():
    earlier = set()
    while not earlier & (earlier := calls()):
        time.sleep(1)
    os.kill(os.getpid(), signal.SIGINT)

# A test run in the background ignores Ctrl-C, and its children would too.
signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Thread(target=interrupt, daemon=True).start()
"""
SCRIPT = """
try:
    {run}
except KeyboardInterrupt:
    for thread in threading.enumerate():
        if {stops} and thread.name.startswith("jaxpop"):
            thread.join()
    print(jp.Map(lambda s, p: 4 * s.x, **keywords).advance()["x"])
"""


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def finished(*arguments):
    command = [sys.executable, *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, check=False)


@pytest.mark.parametrize(
    ("run", "stops"),
    [
        ("jp.scan(model, {'r': [1, 2]})", True),
        slow("jp.threshold(model, 'r', (1, 2))", True),
        slow("jp.thresholds(model, 'r', (1, 2), {'x': [1, 2]})", True),
        slow("jp.threshold(flow, 'r', (1, 2))", True),
        slow("jp.sweep(model, {'r': [1, 2]}, along='r')", True),
        slow("jp.orbit(model, 3)", False),
        slow("jp.orbit(jp.models.logistic(), 3, discard=10**15)", False),
        slow("jp.classify(model, kernel='xla')", False),
        slow("jp.classify(pair)", False),
        slow("jp.threshold(on_xla, 'r', (1, 2))", False),
    ],
)
def test_in_python(run, stops):
    """Our own kernels stop too, where XLA's are left behind."""
    done = finished("-c", MODELS + SCRIPT.format(run=run, stops=stops))
    assert (done.returncode, done.stdout) == (0, "2.0\n"), done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("words", ["scan r=1:2:3", "orbit", "threshold r=1:2"])
def test_on_the_command_line(tmp_path, words):
    (path := tmp_path / "endless.py").write_text(MODELS)
    command, *rest = words.split()
    done = finished("-m", "jaxpop", command, f"{path}:model", *rest)
    assert done.returncode == 130 and "interrupted" in done.stderr, done.stderr
