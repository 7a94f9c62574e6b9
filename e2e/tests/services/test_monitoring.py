"""The chart's dashboards and rules, against a Prometheus that scrapes a loaded cluster."""

import json
import os
import re
import signal
import socket
import subprocess
from urllib.parse import urlencode
from urllib.request import urlopen

import yaml


def render(rig, *flags):
    command = [os.environ.get("HELM", "helm"), "template", "gmu", rig.chart, "--kube-version=1.33.0", *flags]
    return [document for document in yaml.safe_load_all(subprocess.check_output(command)) if document]


def shipped(rig, kind):
    kinds = "monitoring.coreos.com/v1/PodMonitor,monitoring.coreos.com/v1/PrometheusRule"
    return [document for document in render(rig, "--api-versions", kinds) if document["kind"] == kind]


def test_the_chart_needs_no_prometheus_operator(rig):
    assert not any("coreos" in document["apiVersion"] for document in render(rig))
    assert len(shipped(rig, "PodMonitor")) == 2


def test_every_alert_has_a_runbook_entry_and_a_test(rig):
    root = rig.chart.parents[1]
    for rule in shipped(rig, "PrometheusRule")[0]["spec"]["groups"][0]["rules"]:
        assert f"### {rule['alert']}\n" in (root / "docs/guides/monitoring.md").read_text()
        assert f'alertname="{rule["alert"]}"' in (root / "e2e/tests/services/alerts.yaml").read_text()


def test_every_query_has_data_and_a_killed_node_fires_its_alert(rig):
    nodes = rig.cluster("--load", "--cache-nodes=1", "--restart-delay=never")
    # These are the labels that the PodMonitor gives.
    labels = {"namespace": "shop", "gmu_cluster": "demo"}
    targets = [{"targets": [node["http"]], "labels": {**labels, "pod": node["name"]}} for node in nodes]
    config = {
        "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
        "rule_files": ["rules.yaml"],
        "scrape_configs": [{"job_name": "gmu", "static_configs": targets}],
    }
    (rig.folder / "rules.yaml").write_text(yaml.dump(shipped(rig, "PrometheusRule")[0]["spec"]))
    (rig.folder / "prometheus.yaml").write_text(yaml.dump(config))
    address = f"127.0.0.1:{rig.free_port()}"
    files = [f"--config.file={rig.folder}/prometheus.yaml", f"--storage.tsdb.path={rig.folder}/tsdb"]
    rig.start("prometheus", f"--web.listen-address={address}", *files)

    host, port = nodes[0]["resp"].rsplit(":", 1)

    def query(text):
        # The load of gmu dev sends no Redis command.
        with socket.create_connection((host, port)) as connection:
            connection.sendall(b"GET greeting\r\n")
            connection.recv(64)
        for name, value in {"$namespace": "shop", "$cluster": "demo", "$__rate_interval": "10s"}.items():
            text = text.replace(name, value)
        series = json.load(urlopen(f"http://{address}/api/v1/query?{urlencode({'query': text})}"))["data"]["result"]
        return [one["metric"] for one in series if one["value"][1] != "NaN"]

    dashboards = [json.loads(text) for text in shipped(rig, "ConfigMap")[0]["data"].values()]
    assert len(dashboards) == 3
    for dashboard in dashboards:
        for text in (target["expr"] for panel in dashboard["panels"] for target in panel["targets"]):
            print(text)
            rig.eventually(lambda text=text: query(text))
        for variable in dashboard["templating"]["list"][1:]:
            series, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
            assert {one[label] for one in query(series)} == {labels[label]}

    for node in nodes:
        subprocess.run(["promtool", "check", "metrics"], input=urlopen(f"http://{node['http']}/metrics").read(), check=True)

    assert not query('ALERTS{alertstate="firing"}')
    os.kill(nodes[1]["pid"], signal.SIGKILL)
    firing = rig.eventually(lambda: query('ALERTS{alertstate="firing"}'))
    assert [(alert["alertname"], alert["pod"]) for alert in firing] == [("GmuNodeDown", "node-1")]
