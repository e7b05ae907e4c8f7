"""Namespaces with loopback as their only network, for programs that listen on every interface."""

import os
import shutil
import subprocess
import time
from contextlib import contextmanager

import pytest

PATIENCE_S = 600
_UNSHARE = ["unshare", "--net", "--pid", "--fork", "--mount-proc"]
# With 127.0.0.1 as the only address, glibc's AI_ADDRCONFIG lets a program resolve no name.
# The shell is the namespace's first process, so all others end with it, when its input closes.
_HOLD = """ip link set lo up; ip address add 127.0.0.2/8 dev lo; mount -t tmpfs tmpfs /dev/shm
    echo ready; cat >/dev/null"""


class Isolated:
    def __init__(self, holder):
        inner = f"/proc/{holder}/ns"
        self._enter = ["nsenter", "-t", str(holder), "-n", "-m", f"--pid={inner}/pid_for_children"]
        self.environment = {"OMP_NUM_THREADS": "1"}
        self.started = []

    def start(self, *command):
        process = subprocess.Popen(
            [*self._enter, f"--wdns={os.getcwd()}", *map(str, command)],  # noqa: PTH109
            env=os.environ | self.environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        self.started.append(process)
        return process

    def run(self, *command):
        return finish(self.start(*command))


@contextmanager
def isolated():
    """No process that was started inside outlives the block, or this process."""
    if not all(map(shutil.which, ("unshare", "nsenter", "ip"))):
        pytest.skip("needs unshare, nsenter and ip")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([*_UNSHARE, "sh", "-ec", _HOLD], **pipes) as holder:
        if holder.stdout.readline() != "ready\n":
            pytest.skip("needs root's right to make namespaces")
        inside = Isolated(holder.pid)
        try:
            yield inside
        finally:
            holder.stdin.close()
            for process in inside.started:
                process.wait()
                process.stdout.close()


def finish(process, code=0):
    output = process.communicate(timeout=PATIENCE_S)[0]
    assert process.returncode == code, output
    return output


def wait_until(condition, process=None):
    """Fails at once if the process, which is to bring the condition about, has ended."""
    deadline = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert process is None or process.poll() is None, process.stdout.read()
        assert time.monotonic() < deadline
        time.sleep(0.1)
    return result
