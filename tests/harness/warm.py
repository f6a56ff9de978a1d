"""Workers that are forks of one interpreter, which spares each the seconds of importing torch.

That interpreter has seen none of this project and no plugin. A fork gets the command, folder,
variables and pipes that a new process would. test_failures.py and every `bench` that a test starts
as a process have new ones.
"""

import gc
import os
import pickle
import select
import signal
import socket
import subprocess
import sys
import traceback
from contextlib import contextmanager, suppress
from functools import partial
from importlib import import_module
from types import SimpleNamespace
from unittest import mock


@contextmanager
def warm_workers():
    """Inside, on Linux, workers are forks."""
    if sys.platform != "linux":
        yield
        return
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with theirs:
        variables = os.environ | {"OMP_NUM_THREADS": "1"}
        server = subprocess.Popen([sys.executable, "-P", __file__], stdin=theirs, env=variables)
    instead = SimpleNamespace(**vars(subprocess) | {"Popen": partial(Fork, ours)})
    with server, ours, mock.patch("harness.workers.processes.subprocess", instead):
        yield


class Fork:
    """As much of `subprocess.Popen` as a worker needs."""

    def __init__(self, server, words, *, env, pass_fds, **options):
        (orders, stdin), (stdout, answers), (news, status) = os.pipe(), os.pipe(), os.pipe()
        request = pickle.dumps((words[2], words[4:], dict(env), os.getcwd()))
        socket.send_fds(server, [request], [orders, answers, 2, *pass_fds, status])
        for theirs in (orders, answers, status):
            os.close(theirs)
        self.stdin, self.stdout = os.fdopen(stdin, "wb"), os.fdopen(stdout, "rb")
        self._news, self.returncode = news, None
        self.pid = int(os.read(news, 16))

    def poll(self, timeout=0):
        if self.returncode is None and select.select([self._news], [], [], timeout)[0]:
            self.returncode = int(os.read(self._news, 16))
            os.close(self._news)
        return self.returncode

    def wait(self, timeout=None):
        return self.poll(timeout)

    def kill(self, number=signal.SIGKILL):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.kill(signal.SIGTERM)


def serve():
    """For each request, fork a process that starts the worker and reports how it ended."""
    gc.disable()
    import_module("torch")  # And no more, since a test watches for what a worker imports late.
    gc.freeze()
    gc.enable()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    requests = socket.socket(fileno=os.dup(0))
    while (message := socket.recv_fds(requests, 2**18, 5))[0]:
        *pipes, status = message[1]
        if not os.fork():
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            if not (pid := os.fork()):
                work(pipes, *pickle.loads(message[0]))
            for pipe in pipes:
                os.close(pipe)
            with suppress(BrokenPipeError):
                os.write(status, b"%16d" % pid)
                os.write(status, b"%16d" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
            os._exit(0)
        for pipe in message[1]:
            os.close(pipe)
    os._exit(0)


def work(pipes, code, path, variables, folder):
    try:
        os.setsid()
        for number, pipe in enumerate(pipes[:3]):
            os.dup2(pipe, number)
            os.close(pipe)
        os.chdir(folder)
        os.environ.clear()
        os.environ.update(variables)
        sys.argv = ["-c", str(pipes[3]), *path]
        exec(code, {})
    except BaseException:
        traceback.print_exc()
    os._exit(1)


if __name__ == "__main__":
    serve()
