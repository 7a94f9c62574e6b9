"""Backups to an S3 server."""

import json
import os
import socket
import subprocess
import sys
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread

import boto3


def test_a_backup_during_transfers_restores_into_another_size(rig):
    port = rig.free_port()
    requests = rig.start(sys.executable, "-m", "moto.server", "--host=127.0.0.1", f"--port={port}")
    rig.eventually(lambda: socket.create_connection(("127.0.0.1", port))).close()
    endpoint, keys = f"http://127.0.0.1:{port}", {"aws_access_key_id": "test", "aws_secret_access_key": "test"}
    s3 = boto3.client("s3", endpoint_url=endpoint, region_name="us-east-1", **keys)
    s3.create_bucket(Bucket="backups")
    environment = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
    environment |= {"AWS_ENDPOINT": endpoint, **{name.upper(): value for name, value in keys.items()}}

    def gmu(node, *arguments):
        command = [rig.gmu, *arguments, "--endpoint", node["grpc"]]
        return subprocess.run(command, env=environment, capture_output=True, text=True, check=False)

    def balances(node):
        return [int(json.loads(line)["value"]) for line in gmu(node, "export").stdout.splitlines()]

    def objects():
        return sorted(found["Key"] for found in s3.list_objects_v2(Bucket="backups")["Contents"])

    old, new = rig.cluster("--load")[0], rig.cluster("--nodes=5")[4]
    rig.eventually(lambda: len(balances(old)) > 150)
    for _ in range(3):
        assert gmu(old, "backup", "s3://backups/shop/demo", "--keep=2").returncode == 0
    # How many segments of changes a backup has depends on what was written while it ran.
    folders, files = zip(*(name.rsplit("/", 1) for name in objects()), strict=True)
    assert len(set(folders)) == 2
    assert [name[:4] for name in files if not name.startswith("changes-")] == ["mani", "part"] * 2
    assert "DELETE /backups/shop" in requests.read_text() and "?delete" not in requests.read_text()
    assert "NoSuchBucket" in gmu(old, "backup", "s3://absent/demo").stderr

    newest = {"Bucket": "backups", "Key": objects()[-1]}
    sound = s3.get_object(**newest)["Body"].read()
    s3.put_object(**newest, Body=sound[::-1])
    assert "does not match its checksum" in gmu(new, "restore", "s3://backups/shop/demo").stderr
    assert balances(new) == []

    s3.put_object(**newest, Body=sound)
    assert gmu(new, "restore", "s3://backups/shop/demo").returncode == 0
    restored = balances(new)
    assert len(restored) > 150 and any(restored) and sum(restored) == 0


def test_a_busy_store_is_asked_again_for_more_than_a_few_tries(rig):
    answers = [503] * 9

    class Busy(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_error(answers.pop() if answers else 403, "the last answer")

    with HTTPServer(("127.0.0.1", 0), Busy) as server:
        Thread(target=server.serve_forever, daemon=True).start()
        environment = {"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test"}
        environment["AWS_ENDPOINT"] = f"http://127.0.0.1:{server.server_port}"
        command = [rig.gmu, "restore", "s3://backups/demo", "--check"]
        ran = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, check=False)
        server.shutdown()
    assert not answers and "403" in ran.stderr
