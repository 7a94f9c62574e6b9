"""Backups to an S3 server."""

import json
import os
import socket
import subprocess
import sys

import boto3


def test_a_backup_during_transfers_restores_into_another_size(rig):
    port = rig.free_port()
    rig.start(sys.executable, "-m", "moto.server", "--host=127.0.0.1", f"--port={port}")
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
    assert [name.rsplit("/", 1)[1][:4] for name in objects()] == ["mani", "part"] * 2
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
