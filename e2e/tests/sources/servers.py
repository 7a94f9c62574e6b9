"""Real servers and a gmu cluster on loopback, and the command that moves data between them."""

import json
import os
import socket
import subprocess
import time
from pathlib import Path

import redis

# In seconds. It only ends a test that hangs.
PATIENCE = 120
SOURCES = Path(os.environ["GMU_E2E_SOURCES"])
PROGRAMS = {
    "redis-6": SOURCES / "redis6/bin/redis-server",
    "redis-7": "redis-server",
    "redis-8": SOURCES / "redis8/bin/redis-server",
    "valkey-9": SOURCES / "valkey9/bin/valkey-server",
}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


class Process:
    """A program that speaks the Redis protocol on `port`."""

    def start(self, command, log, ready):
        with log.open("w") as output:
            self.process = subprocess.Popen(command, stdout=output, stderr=output)
        self.connections = {}
        deadline = time.monotonic() + PATIENCE
        while ready not in log.read_text():
            if self.process.poll() is not None or time.monotonic() > deadline:
                self.stop()
                raise AssertionError(log.read_text())
            time.sleep(0.01)

    def stop(self):
        self.process.terminate()
        self.process.wait()

    def connection(self, database=0):
        """Its replies are left as the server gives them."""
        if database not in self.connections:
            connection = redis.Redis("127.0.0.1", self.port, database, protocol=2, socket_timeout=PATIENCE, retry=None)
            connection.response_callbacks.clear()
            self.connections[database] = connection
        return self.connections[database]

    def call(self, *words, database=0):
        return self.connection(database).execute_command(*words)

    def calls(self, commands, database=0):
        pipeline = self.connection(database).pipeline(transaction=False)
        for words in commands:
            pipeline.execute_command(*words)
        return pipeline.execute()


class Server(Process):
    """It loads the dump.rdb of its folder, if there is one, and checks every packed block that it is given."""

    def __init__(self, name, folder, *flags):
        self.name, self.port, self.file = name, free_port(), folder / "dump.rdb"
        self.url = f"redis://127.0.0.1:{self.port}"
        settings = ["--bind", "127.0.0.1", "--port", str(self.port), "--dir", folder, "--save", ""]
        settings += ["--sanitize-dump-payload", "yes", "--repl-diskless-sync-delay", "0"]
        settings += [] if name == "redis-6" else ["--enable-debug-command", "yes"]
        self.start([PROGRAMS[name], *settings, *flags], folder / "log", "Ready to accept")

    def save(self):
        self.call("SAVE")
        return self.file


class Gmu(Process):
    """Three nodes. Commands go to one, and the Redis protocol to another."""

    def __init__(self, folder):
        command = [os.environ["GMU"], "dev", f"--data-dir={folder}/data", "--base-port=0", "--durability=none"]
        self.start(command, folder / "log", "Ctrl-C")
        nodes = json.loads((folder / "data/cluster.json").read_text())["nodes"]
        self.endpoint, self.port = nodes[0]["grpc"], int(nodes[1]["resp"].rpartition(":")[2])

    def run(self, *words, code=0, environment=()):
        command = [os.environ["GMU"], *words, "--endpoint", self.endpoint]
        environment = {**os.environ, **dict(environment)}
        ran = subprocess.run(command, capture_output=True, timeout=PATIENCE, check=False, env=environment)
        assert ran.returncode == code, ran.stderr.decode()
        return ran

    def imports(self, *words, **options):
        return json.loads(self.run("import", *words, "--json", **options).stdout)

    def refuses(self, *words):
        """The message. Nothing has been written."""
        message = self.run("import", *words, code=2).stderr.decode()
        assert b"keys=" not in self.call("INFO", "keyspace")
        assert self.call("KEYS", "*") == []
        return message
