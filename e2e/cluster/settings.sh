# shellcheck shell=bash disable=SC2034
# Settings that the cluster's scripts share. `cluster --help` describes the variables.

tools=$(realpath -m "${GMU_E2E_TOOLS:-$HOME/.cache/gmu-e2e/bin}")
state=$(realpath -m "${GMU_E2E_STATE:-/var/tmp/gmu-e2e}")
node_count=${GMU_E2E_NODES:-3}
ip_version=${GMU_E2E_IP_VERSION:-4}
domain=${GMU_E2E_DOMAIN:-cluster.local}
lifetime_seconds=${GMU_E2E_LIFETIME:-7200}
export GMU_E2E_TOOLS=$tools GMU_E2E_STATE=$state

context=gmu-e2e
toolbox_image=localhost/toolbox:latest

# The state folder as seen from inside, where a short, fixed path keeps socket names legal.
home=/run/cluster
