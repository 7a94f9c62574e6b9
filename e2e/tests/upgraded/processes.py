"""Three storage nodes and a cache member, with an intent and tokens as the operator would give them."""

import json
import random
import socket
import subprocess
from pathlib import Path
from signal import Signals
from typing import Any

from cluster import PATIENCE

STORAGE, CACHE = ["node-0", "node-1", "node-2"], "cache-0"
PORTS = ["grpc", "http", "resp", "peer"]
PASSWORDS = {user: f"the-token-of-{user}" for user in ("default", "shop", "reports")}


def free_addresses(count: int) -> list[str]:
    """They are below the ports of outgoing connections, one of which could take a node's while it is down."""
    found: list[str] = []
    for port in random.sample(range(10_000, 32_000), 1000):
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        found.append(f"127.0.0.1:{port}")
        if len(found) == count:
            return found
    raise OSError("found no free ports")


class Processes:
    def __init__(self, folder: Path, protocol: str) -> None:
        self.folder, self.protocol = folder, protocol
        self.running: dict[str, subprocess.Popen[bytes]] = {}
        free = free_addresses(len(PORTS) * (len(STORAGE) + 1))
        self.addresses = {name: {port: free.pop() for port in PORTS} for name in [*STORAGE, CACHE]}
        self.intent: dict[str, Any] = {"cluster": "demo", "revision": 0}
        (folder / "tokens").mkdir()
        self.write("tokens/admin", PASSWORDS["default"])
        isolation = "Serializable" if protocol == "RamDur" else "UpdateSerializable"
        self.change_intent(
            members=[
                {"name": name, "address": self.addresses[name]["peer"], "clientAddress": self.addresses[name]["grpc"]}
                for name in STORAGE
            ],
            replicationFactor=2,
            rules={"protocol": protocol, "isolation": isolation, "multicast": "ThreeStep", "lockTimeout": "10s"},
            replaceAfter="5m",
            durability="Sync",
            cache={"strategy": "Adaptive", "batchInterval": "50ms", "maxStaleness": "1s", "maxBytes": 256 << 20},
        )

    def write(self, name: str, text: str) -> None:
        """A node never finds half of the file."""
        draft = self.folder / "draft"
        draft.write_text(text)
        draft.replace(self.folder / name)

    def change_intent(self, **settings: object) -> None:
        self.intent |= settings | {"revision": self.intent["revision"] + 1}
        self.write("intent.json", json.dumps(self.intent))

    def add_user(self, name: str, role: str, database: int) -> None:
        user = {"role": role, "databases": [database], "tokens": [PASSWORDS[name]]}
        self.write(f"tokens/user.{name}", json.dumps(user))

    def start(self, name: str, program: str) -> None:
        own = self.addresses[name]
        if name == CACHE:
            words = ["cache-node", "--join", ",".join(self.addresses[it]["peer"] for it in STORAGE)]
            words += [f"--vnode={own['peer']}"] if self.protocol == "RamDur" else []
        else:
            words = ["node", "--intent=intent.json", "--view-file=view.json", f"--data-dir={name}"]
            words += [f"--peer={own['peer']}"]
        words += [f"--name={name}", "--credentials=tokens", "--memory-limit=512Mi", "--end-with-parent"]
        words += [f"--{port}={own[port]}" for port in PORTS[:3]]
        with (self.folder / f"{name}.log").open("a") as log:
            self.running[name] = subprocess.Popen([program, *words], cwd=self.folder, stdin=subprocess.PIPE, stderr=log)

    def stop(self, names: list[str], cause: Signals) -> None:
        stopping = [self.running.pop(name) for name in names]
        have_ended = [process.poll() is not None for process in stopping]
        for process in stopping:
            process.send_signal(cause)
        for process in stopping:
            process.wait(PATIENCE)
        assert not any(have_ended), "a node ended by itself"

    def describe(self, program: str) -> dict[str, Any]:
        """In the form that `Deployment` takes."""
        nodes = {name: {port: own[port] for port in PORTS[:3]} for name, own in self.addresses.items()}
        return {
            "storage": [nodes[name] | {"folder": str(self.folder / name)} for name in STORAGE],
            "cache": nodes[CACHE],
            "passwords": PASSWORDS,
            "protocol": self.protocol,
            "program": program,
            "notes": str(self.folder),
        }
