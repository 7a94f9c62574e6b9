"""The health checks for Argo CD and Flux, run by interpreters of Lua 5.1 and of CEL."""

from pathlib import Path

import celpy
import pytest
import yaml
from lupa.lua51 import LuaRuntime

FOLDER = Path(__file__).parents[3] / "manifests/gitops"


def argo(resource):
    scripts = yaml.safe_load((FOLDER / "argocd-cm.yaml").read_text())["data"]
    lua = LuaRuntime()
    lua.globals().obj = lua.table_from(resource, recursive=True)
    health = lua.execute(scripts[f"resource.customizations.health.gmu.io_{resource['kind']}"])
    assert health.message
    return health.status


def flux(resource):
    """The first expression that holds decides, in this order."""
    checks = yaml.safe_load((FOLDER / "flux.yaml").read_text())["spec"]["healthCheckExprs"]
    (check,) = (check for check in checks if check["kind"] == resource["kind"])
    cel, fields = celpy.Environment(), {name: celpy.json_to_cel(value) for name, value in resource.items()}
    states = ["inProgress", "failed", "current"]
    return next((state for state in states if cel.program(cel.compile(check[state])).evaluate(fields)), "inProgress")


def resource(kind, conditions):
    listed = [
        {"type": name, "status": str(status), "reason": reason, "message": "words", "observedGeneration": 2}
        for name, status, reason in conditions
    ]
    return {"kind": kind, "metadata": {"generation": 2}, "status": {"observedGeneration": 2, "conditions": listed}}


def cluster(ready, progressing="Settled", held="NothingHeld"):
    conditions = [
        ("Ready", ready == "Serving", ready),
        ("Progressing", progressing != "Settled", progressing),
        ("Held", held != "NothingHeld", held),
    ]
    return resource("GmuCluster", conditions)


def backup(reason):
    return resource("GmuBackup", [("Complete", reason in ("Succeeded", "Following"), reason)])


@pytest.mark.parametrize(
    ("subject", "to_argo", "to_flux"),
    [
        (cluster("Serving"), "Healthy", "current"),
        (cluster("Serving") | {"metadata": {"generation": 3}}, "Progressing", "inProgress"),
        (cluster("Starting", progressing="Starting"), "Progressing", "inProgress"),
        (cluster("Updating", progressing="Updating", held="AwaitsVersion"), "Progressing", "inProgress"),
        (cluster("Serving", held="MemoryUnknown"), "Progressing", "inProgress"),
        (cluster("MembersNotReady"), "Degraded", "inProgress"),
        (cluster("Serving", held="InsufficientMemory"), "Degraded", "failed"),
        (cluster("MemoryFull"), "Degraded", "failed"),
        (cluster("PartitionsLost", progressing="Rebalancing"), "Degraded", "failed"),
        (cluster("Serving", held="Paused"), "Suspended", "current"),
        (cluster("Hibernated"), "Suspended", "current"),
        (backup("Scheduled"), "Healthy", "current"),
        (backup("Following"), "Healthy", "current"),
        (backup("Succeeded") | {"metadata": {"generation": 3}}, "Progressing", "inProgress"),
        (backup("Running"), "Progressing", "inProgress"),
        (backup("Hibernated"), "Suspended", "current"),
        (backup("Failed"), "Degraded", "failed"),
    ],
)
def test_both_tools_judge_each_state(subject, to_argo, to_flux):
    assert (argo(subject), flux(subject)) == (to_argo, to_flux)


@pytest.mark.parametrize("kind", ["GmuCluster", "GmuBackup"])
def test_argo_waits_for_the_first_status(kind):
    assert argo({"kind": kind, "metadata": {"generation": 1}}) == "Progressing"
