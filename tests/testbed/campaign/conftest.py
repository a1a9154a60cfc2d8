import shutil
import socket
import subprocess

import pytest


@pytest.fixture
def iperf3_port():
    """The port of a real iperf3 server of the test's own, on loopback."""
    if shutil.which("iperf3") is None:
        pytest.skip("iperf3 is not installed")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = ["iperf3", "--server", "--bind", "127.0.0.1", "--port", str(port), "--forceflush"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as server:
        try:
            assert any(b"listening" in line for line in server.stdout)
            yield port
        finally:
            server.kill()
