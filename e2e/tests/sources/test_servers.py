"""Copies from a running server, and the commands that move single keys."""

import os
import subprocess
from pathlib import Path

import pytest
from data import DATABASES, assert_same, deadlines, fill
from servers import PATIENCE, PROGRAMS, free_port


# Redis 6 writes the snapshot to its disk and sends its length. The others send it as they make it.
@pytest.mark.parametrize("name", PROGRAMS)
def test_a_server_is_copied_from_one_snapshot(gmu, start, name):
    source = start(name)
    fill(source)
    assert gmu.imports(source.url)["notes"] == []
    assert_same(gmu, source, has_counters=name != "redis-6")
    assert deadlines(gmu) == {0}


@pytest.mark.parametrize("name", ["redis-7", "valkey-9"])
def test_a_server_that_gives_no_snapshot_is_read_key_by_key(gmu, start, name):
    source = start(name)
    fill(source)
    source.call("ACL", "SETUSER", "mover", "on", ">p@ss/word", "~*", "+@read", "+@connection", "+info")
    [note] = gmu.imports(source.url.replace("//", "//mover:p%40ss%2Fword@"))["notes"]
    assert "one by one" in note
    assert_same(gmu, source)
    # The two clocks are one here, so a deadline is late only by the time that an answer took.
    assert all(-1 <= lateness < PATIENCE * 1000 for lateness in deadlines(gmu))


def test_a_url_may_name_one_database_and_a_flag_its_new_place(gmu, start):
    source = start("redis-7")
    source.call("SET", "a", "zero")
    source.call("SET", "a", "one", database=1)
    assert "several databases" in gmu.refuses(source.url, "--database", "15")
    assert gmu.imports(f"{source.url}/1", "--database", "15", "--prefix", "old:")["keys"] == 1
    assert [gmu.call("MGET", "a", "old:a", database=it) for it in DATABASES] == [[None, None]] * 2 + [[None, b"one"]]


def test_tls_and_a_password(gmu, start, tmp_path):
    def certify(name, *options):
        command = ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
        command += ["-subj", f"/CN={name}", "-keyout", f"{name}.key", "-out", f"{name}.crt", *options]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
        return tmp_path / f"{name}.crt", tmp_path / f"{name}.key"

    authority, authority_key = certify("authority")
    leaf = ["-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=critical,CA:FALSE"]
    certificate, key = certify("server", "-CA", authority, "-CAkey", authority_key, *leaf)
    both, port = tmp_path / "client.pem", free_port()
    both.write_text(certificate.read_text() + key.read_text())
    files = ["--tls-cert-file", certificate, "--tls-key-file", key, "--tls-ca-cert-file", authority]
    source = start("redis-7", "--tls-port", str(port), *files)
    source.call("SET", "a", "b")
    source.call("CONFIG", "SET", "requirepass", "sesame")

    url, trust = f"rediss://127.0.0.1:{port}", ["--source-ca", authority, "--source-cert", both]
    assert "UnknownIssuer" in gmu.refuses(url)
    assert "write rediss://" in gmu.refuses(f"redis://127.0.0.1:{port}")
    assert "NOAUTH" in gmu.refuses(url, *trust)
    message = gmu.refuses(url.replace("//", "//:barley@"), *trust)
    assert "WRONGPASS" in message and "barley" not in message
    assert gmu.imports(url, *trust, environment={"REDISCLI_AUTH": "sesame"})["keys"] == 1
    assert gmu.call("GET", "a") == b"b"


@pytest.mark.parametrize("name", PROGRAMS)
def test_migrate_moves_every_type_to_gmu(gmu, start, name):
    source = start(name)
    fill(source)
    for database in DATABASES:
        keys = source.call("KEYS", "*", database=database)
        migrate = "MIGRATE", "127.0.0.1", gmu.port, "", database, PATIENCE * 1000, "COPY", "KEYS", *keys
        assert source.call(*migrate, database=database) == b"OK"
    assert_same(gmu, source, has_counters=name != "redis-6")


def test_each_server_restores_what_gmu_dumps(gmu, start):
    source = start("redis-7")
    fill(source)
    # DUMP writes that one as Redis 7.0 does, whose own payload the newer servers refuse too.
    source.call("DEL", "stream:disputed")
    gmu.imports(source.save())
    targets = [start(name) for name in ("redis-7", "redis-8", "valkey-9")]
    for database in DATABASES:
        for key in gmu.call("KEYS", "*", database=database):
            deadline, payload = gmu.calls([("PEXPIRETIME", key), ("DUMP", key)], database)
            for target in targets:
                target.call("RESTORE", key, max(deadline, 0), payload, "ABSTTL", database=database)
    for target in targets:
        assert_same(target, source)


def test_a_moved_bullmq_queue_runs_each_job_once(gmu, start):
    def queue(step, server):
        program = Path(os.environ["GMU_E2E_APPLICATIONS"], "node/moved-queue.mjs")
        subprocess.run(["node", program, step, str(server.port)], check=True, timeout=PATIENCE)

    source = start("redis-7")
    queue("fill", source)
    gmu.imports(source.url)
    source.stop()
    queue("drain", gmu)
